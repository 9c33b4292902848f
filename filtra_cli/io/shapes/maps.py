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
# Far smaller than the distance from an image to where its projection fails, and few enough to try one by one.
_CELL_DEGREES = 5
_CELL_METRES = 500_000
_MAX_CELL = 80  # cells farther from the origin are off the Earth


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


def _wkt_system(text: str) -> CRS | None:
    try:
        with rasterio.Env():
            return CRS.from_wkt(text)
    except CRSError:
        return None


def named_system(name: str) -> CRS | None:
    """The system whose code a name or URL ends with. GDAL gets only the code, since it would fetch a URL.

    Of a compound system, such as "urn:ogc:def:crs,crs:EPSG::32633,crs:EPSG::5773", it is the first, horizontal part.
    A name may also be a whole definition in well-known text (WKT), unless that holds a URL.
    """
    if re.match(r"[A-Z_]+\[", name):
        return None if "://" in name else _wkt_system(name)
    if re.search(r"CRS:?84($|,)", name, re.IGNORECASE):
        return WGS84
    match = re.search(r"(EPSG|ESRI)\b.*?([0-9]{4,6})(?:$|[,+&])", name, re.IGNORECASE)
    if match is None:
        return None
    authority, code = match.groups()
    try:
        with rasterio.Env():
            return CRS.from_authority(authority.upper(), code)
    except CRSError:
        return None


def _reproject_together(points: np.ndarray, source: CRS, target: CRS) -> np.ndarray | None:
    """None if any of the points lies outside what the systems cover."""
    converted = []
    try:
        for batch in np.array_split(points, math.ceil(len(points) / _BATCH_POINTS)):
            xs, ys = rasterio.warp.transform(source, target, batch[:, 0], batch[:, 1])
            converted.append(np.column_stack([xs, ys]))
    except Exception:  # GDAL's errors have no public class
        return None
    return np.concatenate(converted)


def reproject(points: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    """Convert points shaped (point, 2). Those in regions that the systems do not cover are not finite."""
    if source == target or not len(points):
        return points
    with rasterio.Env():
        converted = _reproject_together(points, source, target)
        if converted is not None:
            return converted
        # GDAL refuses a whole batch for one point, so try each cell of a coarse grid by itself.
        cell_side = _CELL_DEGREES if source.is_geographic else _CELL_METRES
        cells = np.floor(points / cell_side).clip(-_MAX_CELL, _MAX_CELL)
        order = np.lexsort(cells.T)
        cell_starts = np.flatnonzero(np.diff(cells[order], axis=0).any(1)) + 1
        converted = np.full_like(points, np.nan)
        for members in np.split(order, cell_starts):
            cell_points = _reproject_together(points[members], source, target)
            if cell_points is not None:
                converted[members] = cell_points
    return converted


def reproject_shapes(shapes: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    """Convert an array of shapely geometries. One that the systems do not cover becomes empty."""
    points, shape_indices = shapely.get_coordinates(shapes, return_index=True)
    points = reproject(points, source, target)
    failed = ~np.isfinite(points).all(1)
    points[failed] = 0  # shapely refuses a ring with NaN
    converted = shapely.set_coordinates(shapes.copy(), points)
    converted[shape_indices[failed]] = shapely.Polygon()
    return converted


def apply_affine(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map points shaped (point, 2) by a matrix shaped (2, 3) or (3, 3)."""
    return points @ matrix[:2, :2].T + matrix[:2, 2]
