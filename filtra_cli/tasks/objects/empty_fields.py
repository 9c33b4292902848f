"""Made-up images without objects, from which a network learns what an empty well looks like.

An image is standardised by its own mean and variance. That magnifies the noise of an empty one until it is as strong
as the objects are elsewhere, and a network that has never seen this finds objects all over it.
"""

from typing import final

import numpy as np
from scipy import ndimage

from filtra_cli.data.cache.scenes import TrainingScene
from filtra_cli.data.pixels.moments import moments_of
from filtra_cli.io.images.raster import WHOLE
from filtra_cli.tasks.objects.pixel_codes import UNCERTAIN, UNLABELLED

_GLOW = 8  # pixels around an object that it still brightens, at the working resolution
_SIDE_IN_CROPS = 4  # an empty field is this much wider than a crop, so that it holds some of the uneven lighting
_MIN_BACKGROUND = 0.1  # the fraction of a window that must be background, to stand for all of it
_MAX_VARIANCE = 0.25  # of the image's. A background that varies more is hardly magnified, and ordinary crops show it
_OUTLIER_MADS = 7.5  # median absolute deviations, which is five standard deviations of Gaussian noise


@final
class EmptyField:
    """A `TrainingScene` in memory that is all background, and is standardised by its own moments."""

    def __init__(self, image: np.ndarray) -> None:
        self._image = image
        self.channels = len(image)
        self.scale = 1.0
        self.shape = image.shape[1:]
        self.moments = moments_of(image[None].astype(np.float64))
        self.table: np.ndarray | None = np.full((1, 2), np.nan, np.float32)
        self.spots = np.empty((0, 2), np.int32)

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return self._image[:, rows, cols]

    def classes(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return np.zeros(self.shape, np.int32)[rows, cols]


def _random_span(length: int, side: int, generator: np.random.RandomState) -> slice:
    start = generator.randint(max(0, length - side) + 1)
    return slice(start, start + side)


def _outliers(image: np.ndarray) -> np.ndarray:
    """The pixels that lie far from the median in any channel, shaped (y, x)."""
    deviations = np.abs(image - np.median(image, (1, 2), keepdims=True))
    return (deviations > _OUTLIER_MADS * np.median(deviations, (1, 2), keepdims=True)).any(0)


def empty_field(
    scene: TrainingScene, crop_side: int, shrink: int, generator: np.random.RandomState
) -> EmptyField | None:
    """A random window of a scene, in which all pixels at or near an object are drawn again from the other pixels.

    It is `None` if the window has too little background, or one that varies nearly as much as the scene.
    """
    rows, cols = (_random_span(length, _SIDE_IN_CROPS * crop_side, generator) for length in scene.shape)
    image = scene.window(rows, cols).copy()
    codes = scene.classes(rows, cols)
    occupied = (codes != 0) & (codes != UNLABELLED)
    if np.isin(codes, (UNCERTAIN, UNLABELLED)).any():  # the labels do not cover the objects
        occupied |= _outliers(image)
    redrawn = ndimage.maximum_filter(occupied, 2 * _GLOW * shrink + 1)
    if redrawn.mean() > 1 - _MIN_BACKGROUND:
        return None

    background = image[:, ~redrawn]
    if background.var(1).sum() > _MAX_VARIANCE * scene.moments[1].sum():
        return None
    image[:, redrawn] = background[:, generator.randint(background.shape[1], size=redrawn.sum())]
    return EmptyField(image)
