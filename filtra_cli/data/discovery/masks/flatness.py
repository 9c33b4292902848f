"""Whether a file holds what a mask holds: areas of one value each."""

import math
import os
from functools import lru_cache
from pathlib import Path

import numpy as np

from filtra_cli.errors import InputError
from filtra_cli.io.images import ReadOptions, windows

_MAX_ROWS = 256  # enough to tell, and quick on a huge image
_MAX_COLUMNS = 4096
_FEW_VALUES = 4  # a photograph has more, however plain it is
_JPEG_NOISE = 6  # grey levels between neighbours in a flat area
_JPEG_LEVEL_WIDTH = 8  # grey levels that count as one
_JPEG_FLAT_FRACTION = 0.88  # of the pixels, the others being blurred edges
_DULL_RANGE = 96  # a forest or a sea varies by less in each band, and is neither black nor white
_BLACK = 16
_WHITE = 240


def _has_flat_areas(values: np.ndarray) -> bool:
    """Whether there are few values, or most pixels outside the background equal their neighbours."""
    brightness = values.sum(0)
    levels, counts = np.unique(brightness, return_counts=True)
    if len(levels) <= _FEW_VALUES:
        return True
    is_drawn = brightness[:, 1:] != levels[counts.argmax()]
    equals_neighbour = (np.diff(values) == 0).all(0)
    return bool(2 * equals_neighbour[is_drawn].sum() > is_drawn.sum())


def _has_flat_areas_in_jpeg(values: np.ndarray) -> bool:
    """Whether nearly all pixels lie in calm areas at a few levels, with more contrast than an even ground has."""
    is_dull = values.min() > _BLACK and values.max() < _WHITE and np.ptp(values, (1, 2)).max() < _DULL_RANGE
    is_calm = (np.abs(np.diff(values)) <= _JPEG_NOISE).all(0)
    levels = (values.mean(0) / _JPEG_LEVEL_WIDTH).astype(int).clip(0)
    commonest_counts = np.sort(np.bincount(levels.ravel()))[-_FEW_VALUES:]
    has_few_levels = commonest_counts.sum() > _JPEG_FLAT_FRACTION * levels.size
    return bool(not is_dull and has_few_levels and 2 * is_calm.sum() > is_calm.size)


@lru_cache(maxsize=256)
def _is_flat(path: Path, modified_ns: int) -> bool:
    """`modified_ns` is only a part of the cache's key."""
    image = windows.read_or_sample(path, ReadOptions(indices=True))
    row_step = math.ceil(image.values.shape[1] / _MAX_ROWS)
    values = np.nan_to_num(image.values[:, ::row_step, :_MAX_COLUMNS].astype(np.float64))
    return _has_flat_areas_in_jpeg(values) if image.lossy else _has_flat_areas(values)


def is_flat(path: Path) -> bool | None:
    """Whether a file could be a mask, or None if it cannot be read. That is reported when the data is loaded."""
    try:
        return _is_flat(path.absolute(), os.stat(path).st_mtime_ns)
    except (InputError, OSError):
        return None
