"""From pixels to polygons that follow their edges."""

from typing import Any

import numpy as np
import rasterio.features
import shapely
from rasterio import Affine


def polygonize(values: np.ndarray, wanted: np.ndarray, left: float = 0, top: float = 0) -> dict[int, list[Any]]:
    """For each value among the `wanted` pixels, its 4-connected regions as polygons, shifted by (left, top)."""
    if not wanted.any():
        return {}
    regions = rasterio.features.shapes(
        np.ascontiguousarray(values, np.int32),
        mask=np.ascontiguousarray(wanted),
        connectivity=4,
        transform=Affine.translation(left, top),
    )
    polygons_by_value: dict[int, list[Any]] = {}
    for geometry, value in regions:
        polygons_by_value.setdefault(int(value), []).append(shapely.geometry.shape(geometry))
    return polygons_by_value


def outline_of(mask: np.ndarray, left: float = 0, top: float = 0) -> Any:
    """The true pixels of a boolean mask as one MultiPolygon, shifted by (left, top)."""
    if not mask.any():
        return shapely.MultiPolygon()
    rows = np.flatnonzero(mask.any(1))
    cols = np.flatnonzero(mask.any(0))
    cropped = mask[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1]
    polygons_by_value = polygonize(cropped, cropped, left + cols[0], top + rows[0])
    return shapely.MultiPolygon(polygons_by_value[1])
