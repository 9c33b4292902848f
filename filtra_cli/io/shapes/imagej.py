"""ImageJ's regions of interest (ROIs): one in a `.roi` file, or many in the ROI Manager's `RoiSet.zip`."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from roifile import ROI_SUBTYPE, ROI_TYPE, ImagejRoi

from filtra_cli.errors import InputError, first_line
from filtra_cli.io.shapes.base import (
    Drawing,
    Plane,
    ShapeFile,
    ellipse_in,
    outline_through,
    read_bytes,
    require_shape_limit,
    require_size_limit,
)
from filtra_cli.io.shapes.features import Feature, as_shapes, drawable

_LINES = (ROI_TYPE.LINE, ROI_TYPE.FREELINE, ROI_TYPE.POLYLINE)
_DECORATIONS = (ROI_SUBTYPE.TEXT, ROI_SUBTYPE.ARROW, ROI_SUBTYPE.IMAGE)
_PIXEL_CENTRE = 0.5  # ImageJ counts areas from a pixel's corner, but points and lines from its centre


def read(file: ShapeFile) -> list[Drawing]:
    """The file's one drawing."""
    features = []
    try:
        for data in _encoded_rois(file.path):
            features += _features_of(ImagejRoi.frombytes(data))
    except InputError:
        raise
    except (ValueError, TypeError, RuntimeError, struct.error, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"Cannot read the ImageJ ROIs in {file.path}: {first_line(error)}.") from None
    drawing = Drawing(file.path, [])
    drawing.shapes = as_shapes(drawable(features, file, drawing), file, drawing, class_key="class")
    return [drawing]


def _encoded_rois(path: Path) -> Iterator[bytes]:
    if path.suffix.lower() == ".roi":
        yield read_bytes(path)
        return
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.lower().endswith(".roi")]
        require_shape_limit(len(members), path)
        require_size_limit(sum(member.file_size for member in members), path)
        for member in members:
            if not member.filename.startswith("__MACOSX/"):
                yield archive.read(member)


def _features_of(roi: ImagejRoi) -> list[Feature]:
    """None for text, an arrow or an angle. The multi-point tool gives one for each of its points."""
    if roi.subtype in _DECORATIONS or roi.roitype in (ROI_TYPE.ANGLE, ROI_TYPE.NOROI):
        return []
    properties = {"name": roi.name, "group": roi.group, "class": f"group {roi.group}" if roi.group else None}
    for line in roi.props.splitlines():
        key, _, value = line.partition(":")
        properties[key.strip()] = value.strip()
    if roi.roitype != ROI_TYPE.POINT:
        return [Feature(_outline(roi), properties, _plane(roi))]

    features = []
    for number, point in enumerate(np.add(roi.coordinates(), _PIXEL_CENTRE)):
        counter = 0 if roi.counters is None else int(roi.counters[number])
        position = 0 if roi.counter_positions is None else int(roi.counter_positions[number])
        plane = Plane(z=position - 1) if position else _plane(roi)
        features.append(Feature(shapely.Point(point), properties | {"counter": counter}, plane))
    return features


def _plane(roi: ImagejRoi) -> Plane | None:
    """Positions count from 1, and 0 means all."""
    if roi.z_position or roi.t_position:
        return Plane(z=max(roi.z_position - 1, 0), t=max(roi.t_position - 1, 0))
    return Plane(z=roi.position - 1) if roi.position else None


def _outline(roi: ImagejRoi) -> Any:
    if roi.composite:  # filled by the even-odd rule
        rings = [shapely.make_valid(shapely.Polygon(ring)) for ring in roi.coordinates(multi=True) if len(ring) > 3]
        return reduce(shapely.symmetric_difference, rings, shapely.Polygon())
    if roi.roitype == ROI_TYPE.OVAL:
        return ellipse_in(*_bounds(roi))
    if roi.roitype == ROI_TYPE.RECT:
        box = shapely.box(*_bounds(roi))
        radius = roi.rounded_rect_arc_size / 2
        core = box.buffer(-radius)
        return core.buffer(radius) if radius and not core.is_empty else box
    points = np.asarray(roi.coordinates(), float)
    if roi.roitype in _LINES and len(points) > 1:
        return shapely.LineString(points + _PIXEL_CENTRE)
    return outline_through(points)


def _bounds(roi: ImagejRoi) -> tuple[float, float, float, float]:
    if roi.subpixelrect:
        return roi.xd, roi.yd, roi.xd + roi.widthd, roi.yd + roi.heightd
    return roi.left, roi.top, roi.right, roi.bottom
