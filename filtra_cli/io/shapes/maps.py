"""Coordinate systems: which an image has, and bringing points from another to its pixels."""

import io
import re
import warnings
from pathlib import Path

import numpy as np
import rasterio
import rasterio.warp
import tifffile
from rasterio.crs import CRS
from rasterio.errors import CRSError

from filtra_cli.io.images.geometry import Geometry

LONGITUDES = CRS.from_epsg(4326)  # rasterio puts the longitude first


def system_of(geometry: Geometry, image: Path) -> CRS | None:
    """From a GeoTIFF's keys, which GDAL reads from a file of ours that has nothing else; or from a .prj file."""
    with rasterio.Env(), warnings.catch_warnings(action="ignore"):
        if geometry.tags:
            tifffile.imwrite(file := io.BytesIO(), np.zeros((1, 1), np.uint8), extratags=geometry.tags, metadata=None)
            with rasterio.MemoryFile(file.getvalue()) as memory, memory.open(driver="GTiff") as dataset:
                system = dataset.crs
            return system if system and (system.is_projected or system.is_geographic) else None
        try:
            return CRS.from_wkt(image.with_suffix(".prj").read_text("utf-8-sig", "replace")) if geometry.world else None
        except (OSError, CRSError):
            return None


def named_system(name: str) -> CRS | None:
    """Only a code is taken from the name, since GDAL would fetch one that is an address."""
    if re.search(r"(?i)CRS:?84$", name):
        return LONGITUDES
    found = re.search(r"(?i)(EPSG|ESRI)\b.*?([0-9]{4,6})$", name)
    try:
        with rasterio.Env():
            return CRS.from_authority(found[1].upper(), found[2]) if found else None
    except CRSError:
        return None


def converted(points: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    """Points shaped (point, 2). If any lies outside what the systems cover, all become NaN."""
    if source == target or not len(points):
        return points
    try:
        with rasterio.Env():
            pieces = np.array_split(points, -(-len(points) // 2**18))
            return np.concatenate([np.transpose(rasterio.warp.transform(source, target, *some.T)) for some in pieces])
    except Exception:  # GDAL's errors have no public class
        return np.full_like(points, np.nan)
