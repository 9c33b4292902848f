"""The size of objects that are labelled only by dots, from the mean radial profile of the images around the dots."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

_DOTS_PER_IMAGE = 200
_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
_SHORTEST_PROFILE = 8  # pixels
_LONGEST_PROFILE = 256
_PROFILE_SPACINGS = 1.5  # a profile's length, in distances between neighbouring dots, so that it ends on background


class DottedImage(NamedTuple):
    values: np.ndarray  # shaped (band, y, x), with NaN where missing
    dots: np.ndarray  # shaped (dot, 2): y and x, in pixels from the top left corner
    spacings: np.ndarray  # from each dot to the nearest other, or infinity


def _contrast(image: DottedImage, length: int) -> np.ndarray:
    """For each radius up to `length`, how far the mean colour there is from that of the profile's outer third."""
    dots = image.dots[:: 1 + len(image.dots) // _DOTS_PER_IMAGE] - 0.5  # as indices of pixels
    directions = np.stack([np.sin(_ANGLES), np.cos(_ANGLES)])
    offsets = directions[:, None, :] * np.arange(length)[:, None]
    places = dots.T[:, None, None, :] + offsets[..., None]  # shaped (2, radius, angle, dot)
    samples = np.stack([ndimage.map_coordinates(band, places, order=0, cval=np.nan) for band in image.values])
    with warnings.catch_warnings(action="ignore"):  # a radius may lie wholly outside the image
        profile = np.nanmean(samples, (2, 3))
        far = np.nanmedian(profile[:, -length // 3 :], 1, keepdims=True)
    contrast = np.nan_to_num(np.linalg.norm(profile - far, axis=0))
    return contrast / (contrast.max() or 1)


def object_radius(images: Sequence[DottedImage]) -> float:
    """In pixels: where the contrast has fallen to half of its peak, but no more than neighbouring dots are apart."""
    spacing = float(np.median(np.concatenate([image.spacings for image in images])))
    half_side = min(max(image.values.shape[1:]) for image in images) / 2
    length = int(np.clip(min(_PROFILE_SPACINGS * spacing, half_side), _SHORTEST_PROFILE, _LONGEST_PROFILE))
    contrast = np.mean([_contrast(image, length) for image in images], 0)
    peak = int(contrast.argmax())
    has_fallen = contrast[peak:] <= contrast[peak] / 2
    return min(float(peak + has_fallen.argmax()), spacing)
