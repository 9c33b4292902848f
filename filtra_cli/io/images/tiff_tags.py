"""What a TIFF's tags declare: the place, size and units of its pixels."""

import re
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import DATATYPE, RESUNIT

from filtra_cli.io.images.geometry import Geometry, PixelSize
from filtra_cli.io.images.pillow import pixel_size_from_dpi
from filtra_cli.io.images.raster import UPRIGHT

GDAL_NO_DATA_TAG = 42113
_GDAL_METADATA_TAG = 42112
_ORIENTATION_TAG = 274
# Pixel scale, tie points, transformation, the keys with their numbers and text, and rational coefficients.
_MAP_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_UNITS_PER_INCH = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54, RESUNIT.MILLIMETER: 25.4, RESUNIT.MICROMETER: 25400}
# The distances between a stack's planes: ImageJ's keys, and OME's attributes for the same.
_IMAGEJ_STEP_KEYS = ("spacing", "finterval", "fps", "tunit", "zunit")
_OME_STEPS = {"spacing": "PhysicalSizeZ", "finterval": "TimeIncrement"}
_OME_STEP_UNITS = {"zunit": "PhysicalSizeZUnit", "tunit": "TimeIncrementUnit"}


def orientation(page: Any) -> int:
    return int(page.tags.valueof(_ORIENTATION_TAG, UPRIGHT))


def map_tags(page: Any) -> tuple[Any, ...]:
    """A page's GeoTIFF tags, as tifffile's `extratags`."""
    extratags = []
    for code in _MAP_TAGS:
        tag = page.tags.get(code)
        if tag is None:
            continue
        if tag.dtype == DATATYPE.ASCII:  # kept as bytes: it need not be ASCII, and the keys count its bytes
            extratags.append(tag.astuple())
        else:
            extratags.append((tag.code, tag.dtype, tag.count, tag.value, True))
    return tuple(extratags)


def _ome_pixels(file: tifffile.TiffFile) -> ElementTree.Element:
    """The first Pixels element of an OME-TIFF, or an empty one."""
    pixels = ElementTree.fromstring(file.ome_metadata or "<OME/>").find(".//{*}Pixels")
    return ElementTree.Element("Pixels") if pixels is None else pixels


def _ome_pixel_size(ome: dict[str, str]) -> PixelSize | None:
    width = float(ome.get("PhysicalSizeX", 0))
    if not width:
        return None
    return PixelSize(width, float(ome.get("PhysicalSizeY", width)), ome.get("PhysicalSizeXUnit", "µm"))


def _aperio_pixel_size(page: Any) -> PixelSize | None:
    match = re.search(r"^Aperio.*\|MPP = ([0-9]*\.?[0-9]+)", page.description, re.DOTALL)  # microns per pixel
    return PixelSize(float(match[1]), float(match[1]), "µm") if match else None


def _imagej_pixel_size(imagej: dict[str, Any], page: Any) -> PixelSize | None:
    x_resolution, y_resolution = map(float, page.resolution)
    unit = str(imagej.get("unit", "pixel")).replace("\\u00B5", "µ")
    if x_resolution > 0 and y_resolution > 0 and unit not in ("pixel", "pixels"):
        return PixelSize(1 / x_resolution, 1 / y_resolution, unit)
    return None


def _baseline_pixel_size(page: Any) -> PixelSize | None:
    x_resolution, y_resolution = map(float, page.resolution)
    units_per_inch = _UNITS_PER_INCH.get(page.resolutionunit, 0)
    return pixel_size_from_dpi(x_resolution * units_per_inch, y_resolution * units_per_inch)


def geometry_of(file: tifffile.TiffFile, page: Any) -> Geometry:
    imagej = file.imagej_metadata or {}
    steps: dict[str, Any] = {}
    if file.is_ome:
        ome = _ome_pixels(file).attrib
        pixel_size = _ome_pixel_size(ome)
        steps |= {key: float(ome[name]) for key, name in _OME_STEPS.items() if name in ome}
        steps |= {key: ome[name] for key, name in _OME_STEP_UNITS.items() if name in ome}
    else:
        pixel_size = _aperio_pixel_size(page) or _imagej_pixel_size(imagej, page)
    steps |= {key: imagej[key] for key in _IMAGEJ_STEP_KEYS if key in imagej}
    from_dpi = pixel_size is None
    if from_dpi:
        pixel_size = _baseline_pixel_size(page)
    return Geometry(pixel_size, map_tags(page), steps=tuple(steps.items()), from_dpi=from_dpi)


def gdal_no_data(page: Any) -> float | None:
    declared = page.tags.valueof(GDAL_NO_DATA_TAG)
    words = [] if declared is None else str(declared).split()
    return float(words[0].replace(",", ".")) if words else None


def _gdal_band_items(page: Any, role: str) -> dict[int, str]:
    """The text of GDAL's metadata items with that role, by band from 0."""
    items = {}
    for item in ElementTree.fromstring(page.tags.valueof(_GDAL_METADATA_TAG) or "<GDALMetadata/>"):
        if item.get("role") == role:
            items[int(item.get("sample", 0))] = item.text or ""
    return items


def gdal_scales_and_offsets(page: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Each band's scale and offset, or None if they would change nothing or a scale is zero."""
    declared_scales = _gdal_band_items(page, "scale")
    declared_offsets = _gdal_band_items(page, "offset")
    bands = range(page.samplesperpixel)
    scales = np.array([float(declared_scales.get(band, 1)) for band in bands])
    offsets = np.array([float(declared_offsets.get(band, 0)) for band in bands])
    changes_nothing = (scales == 1).all() and not offsets.any()
    if changes_nothing or not scales.all():
        return None
    return scales, offsets


def channel_names(file: tifffile.TiffFile, page: Any) -> tuple[str, ...]:
    """OME's channel names, ImageJ's slice labels or GDAL's band descriptions. A band without one has an empty name."""
    if file.is_ome:
        return tuple(channel.get("Name", "") for channel in _ome_pixels(file).findall("{*}Channel"))
    if file.is_imagej:
        imagej = file.imagej_metadata or {}
        channels = imagej.get("channels", 1)
        labels = imagej.get("Labels")
        # Each page has a label, and channels vary fastest. The labels of a single channel name its planes.
        if channels == 1 or not isinstance(labels, list):
            return ()
        return tuple(label.partition("\n")[0] for label in labels[:channels])
    try:
        descriptions = _gdal_band_items(page, "description")
    except ElementTree.ParseError:
        return ()
    return tuple(descriptions.get(band, "") for band in range(page.samplesperpixel))
