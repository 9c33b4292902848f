"""What is known of the pixels around the objects, if only some are drawn or each has only a dot."""

import numpy as np
from scipy import ndimage

from filtra_cli.config.datasets import IGNORED
from filtra_cli.tasks.objects.pixel_codes import UNCERTAIN, UNLABELLED

DOT_FRACTION = 0.4  # of the usual object's radius: a disk this small lies inside, even around a dot that is off centre
_UNCERTAIN_WIDTH = 0.75  # in radii of that disk. Beyond it, a pixel is surely not at the object's middle
_RING_WIDTH = 3  # pixels around a drawn object that count as background, at the working resolution


def _distance_to(pixels: np.ndarray) -> np.ndarray:
    """The Euclidean distance to the nearest true pixel, or infinity if there is none."""
    if not pixels.any():
        return np.full(pixels.shape, np.inf)
    return ndimage.distance_transform_edt(~pixels)


def around_dots(codes: np.ndarray, dot_radius: float) -> np.ndarray:
    """The pixel codes with an `UNCERTAIN` ring around each disk, as no dot is exactly at its object's centre."""
    is_near = _distance_to(codes > IGNORED) <= max(1, _UNCERTAIN_WIDTH * dot_radius)
    return np.where(is_near & (codes == 0), UNCERTAIN, codes)


def partly_drawn(codes: np.ndarray, shrink: int) -> np.ndarray:
    """The pixel codes with all background `UNLABELLED`, except for a ring around each object."""
    is_far = _distance_to((codes > IGNORED) | (codes == UNCERTAIN)) > _RING_WIDTH * shrink
    return np.where(is_far & (codes == 0), UNLABELLED, codes)
