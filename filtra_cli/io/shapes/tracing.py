"""From pixels to polygons along their edges."""

from typing import Any

import numpy as np
import rasterio.features
import shapely
from rasterio import Affine


def traced(values: np.ndarray, wanted: np.ndarray, left: float = 0, top: float = 0) -> dict[int, list[Any]]:
    """For each value, its polygons with their holes."""
    found: dict[int, list[Any]] = {}
    if wanted.any():
        values, shift = np.ascontiguousarray(values, np.int32), Affine.translation(left, top)
        for shape, value in rasterio.features.shapes(values, np.ascontiguousarray(wanted), 4, shift):
            found.setdefault(int(value), []).append(shapely.geometry.shape(shape))
    return found


def outline_of(marked: np.ndarray, left: float = 0, top: float = 0) -> Any:
    if not marked.any():
        return shapely.MultiPolygon()
    rows, cols = (np.flatnonzero(marked.any(axis)) for axis in (1, 0))
    part = marked[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1]
    return shapely.MultiPolygon(traced(part, part, left + cols[0], top + rows[0])[1])
