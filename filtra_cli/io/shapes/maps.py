"""Coordinate reference systems: which one an image has, and converting points between them."""

import io
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.warp
import shapely
import tifffile
from rasterio.crs import CRS
from rasterio.errors import CRSError

from filtra_cli.io.images.geometry import Geometry

WGS84 = CRS.from_epsg(4326)  # rasterio puts the longitude first
_BATCH_POINTS = 2**18  # rasterio returns Python lists, which take much memory


def image_system(geometry: Geometry, image: Path) -> CRS | None:
    """The system in a GeoTIFF's keys, or in the .prj file beside an image with a world file."""
    with rasterio.Env(), warnings.catch_warnings(action="ignore"):
        if geometry.tags:
            return _geotiff_system(geometry.tags)
        if not geometry.world:
            return None
        try:
            return CRS.from_wkt(image.with_suffix(".prj").read_text("utf-8-sig", "replace"))
        except (OSError, CRSError):
            return None


def _geotiff_system(tags: tuple[Any, ...]) -> CRS | None:
    """GDAL gets a file of ours with only these tags, since the user's file might make it fetch another."""
    file = io.BytesIO()
    tifffile.imwrite(file, np.zeros((1, 1), np.uint8), extratags=tags, metadata=None)
    with rasterio.MemoryFile(file.getvalue()) as memory, memory.open(driver="GTiff") as dataset:
        system = dataset.crs
    if system and (system.is_projected or system.is_geographic):
        return system
    return None


def named_system(name: str) -> CRS | None:
    """The system whose code a name or URL ends with. GDAL gets only the code, since it would fetch a URL."""
    if re.search(r"CRS:?84$", name, re.IGNORECASE):
        return WGS84
    match = re.search(r"(EPSG|ESRI)\b.*?([0-9]{4,6})$", name, re.IGNORECASE)
    if match is None:
        return None
    authority, code = match.groups()
    try:
        with rasterio.Env():
            return CRS.from_authority(authority.upper(), code)
    except CRSError:
        return None


def reproject(points: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    """Convert points shaped (point, 2). If any lies outside what the systems cover, all become NaN."""
    if source == target or not len(points):
        return points
    converted = []
    try:
        with rasterio.Env():
            for batch in np.array_split(points, math.ceil(len(points) / _BATCH_POINTS)):
                xs, ys = rasterio.warp.transform(source, target, batch[:, 0], batch[:, 1])
                converted.append(np.column_stack([xs, ys]))
    except Exception:  # GDAL's errors have no public class
        return np.full_like(points, np.nan)
    return np.concatenate(converted)


def reproject_shapes(shapes: Any, source: CRS, target: CRS) -> Any:
    """Convert one shapely geometry, or an array of them."""
    return shapely.transform(shapes, lambda points: reproject(points, source, target))


def apply_affine(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map points shaped (point, 2) by a matrix shaped (2, 3) or (3, 3)."""
    return points @ matrix[:2, :2].T + matrix[:2, 2]
