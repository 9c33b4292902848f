"""Choosing the part of a large image that a figure shows."""

import numpy as np
from scipy import ndimage

_SEARCH_STEP = 8  # pixels between the samples in which the densest part is sought


def densest_window(pixels: np.ndarray, side: int) -> tuple[slice, slice]:
    """The rows and columns of the square of this side, within the image, that has the most true pixels."""
    samples = pixels[::_SEARCH_STEP, ::_SEARCH_STEP].astype(np.float32)
    density = ndimage.uniform_filter(samples, side // _SEARCH_STEP, mode="constant")
    centre = _SEARCH_STEP * np.array(np.unravel_index(density.argmax(), density.shape))
    last_start = np.maximum(0, np.array(pixels.shape) - side)
    top, left = np.clip(centre - side // 2, 0, last_start)
    return slice(top, top + side), slice(left, left + side)
