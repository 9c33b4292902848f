"""What a TIFF's tags say of its pixels' place, size and units."""

import re
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.pillow import from_dpi

# Pixel scale, tie points, transformation, the keys with their numbers and text, and rational coefficients.
_MAP_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_GDAL_METADATA = 42112


def map_tags(page: Any) -> tuple[Any, ...]:
    """As tifffile writes them. Text stays bytes, since it need not be ASCII, and the keys count those."""
    tags = filter(None, map(page.tags.get, _MAP_TAGS))
    return tuple(tag.astuple() if tag.dtype == 2 else (tag.code, tag.dtype, tag.count, tag.value, True) for tag in tags)


def geometry_of(file: tifffile.TiffFile, page: Any) -> Geometry:
    imagej, pixel, steps = file.imagej_metadata or {}, None, dict[str, Any]()
    across, down = map(float, page.resolution)
    if file.is_ome:
        ome = next(
            (
                item.attrib
                for item in ElementTree.fromstring(file.ome_metadata or "").iter()
                if item.tag.endswith("Pixels")
            ),
            {},
        )
        if width := float(ome.get("PhysicalSizeX", 0)):
            pixel = width, float(ome.get("PhysicalSizeY", width)), ome.get("PhysicalSizeXUnit", "µm")
        steps = {
            key: float(ome[name])
            for key, name in (("spacing", "PhysicalSizeZ"), ("finterval", "TimeIncrement"))
            if name in ome
        }
        steps |= {
            key: ome[name]
            for key, name in (("zunit", "PhysicalSizeZUnit"), ("tunit", "TimeIncrementUnit"))
            if name in ome
        }
    elif microns := re.search(r"^Aperio.*\|MPP = ([0-9]*\.?[0-9]+)", page.description, re.S):
        pixel = float(microns[1]), float(microns[1]), "µm"
    elif across > 0 < down and (unit := str(imagej.get("unit", "pixel")).replace("\\u00B5", "µ")) not in (
        "pixel",
        "pixels",
    ):
        pixel = 1 / across, 1 / down, unit
    steps |= {key: imagej[key] for key in ("spacing", "finterval", "fps", "tunit", "zunit") if key in imagej}
    inch = {2: 1, 3: 2.54, 4: 25.4, 5: 25400}.get(page.resolutionunit, 0)
    return Geometry(pixel or from_dpi(across * inch, down * inch), map_tags(page), steps=tuple(steps.items()))


def gdal_units(page: Any) -> np.ndarray | None:
    """Each band's scale and offset, shaped (2, band), if GDAL has stored any."""
    units = np.array([[1.0], [0.0]]).repeat(page.samplesperpixel, 1)
    for item in ElementTree.fromstring(page.tags.valueof(_GDAL_METADATA) or "<none/>"):
        if (role := item.get("role")) in ("scale", "offset") and int(item.get("sample", 0)) < units.shape[1]:
            units[int(role == "offset"), int(item.get("sample", 0))] = float(item.text or "")
    return units if (units != [[1], [0]]).any() and units[0].all() else None
