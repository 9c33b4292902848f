"""The outlines in a mask or label image, as GeoJSON for QGIS and QuPath, as ImageJ's ROIs, or as YOLO's boxes."""

import json
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import roifile
import shapely

from filtra_cli import files
from filtra_cli.io.images.box import Box
from filtra_cli.io.images.raster import Frame
from filtra_cli.io.masks.canvas import Canvas
from filtra_cli.io.masks.writing import GEOJSON_SIGNATURE, OutputLayout
from filtra_cli.io.shapes import maps
from filtra_cli.io.shapes.planes import plane_of
from filtra_cli.io.shapes.tracing import polygonize
from filtra_cli.messages import warn

BLOCK_SIDE = 2048  # a large mask is traced in blocks of this side, to bound the memory
# The GeoJSON properties for a value of the mask, or None if that value gets no outline.
Properties = Callable[[int], dict[str, Any] | None]
PointMap = Callable[[np.ndarray], np.ndarray]

_ALL_CHANNELS = -1  # in QuPath's planes
_MOVE_TO = 0  # this and the next two are the segments of Java's PathIterator, in which ImageJ stores a composite ROI
_LINE_TO = 1
_CLOSE = 4
_MAX_ROI_COORDINATE = 60_535  # ImageJ's whole coordinates have 16 bits; beyond that they must be floats


def _touches_another_block(shape: Any, block: Box, image_shape: tuple[int, ...]) -> bool:
    left, top, right, bottom = shape.bounds
    height, width = image_shape
    return (
        (left == block.left and left > 0)
        or (top == block.top and top > 0)
        or (right == block.right and right < width)
        or (bottom == block.bottom and bottom < height)
    )


def _outlines(canvas: Canvas, properties: Properties, instances: bool) -> Iterator[tuple[int, Any]]:
    """Each value with each of its polygons. With `instances`, all the polygons of a value are one shape."""
    unfinished: dict[int, list[Any]] = {}
    for block in Box(0, 0, *canvas.shape).cells(BLOCK_SIDE):
        values = canvas.read(block)[0]
        wanted_values = [value for value in np.unique(values).tolist() if properties(value) is not None]
        for value, shapes in polygonize(values, np.isin(values, wanted_values), block.left, block.top).items():
            if instances and len(shapes) > 1:
                shapes = [shapely.MultiPolygon(shapes)]
            for shape in shapes:
                if _touches_another_block(shape, block, canvas.shape):
                    unfinished.setdefault(value, []).append(shape)
                else:
                    yield value, shape

    for value, shapes in unfinished.items():
        merged = shapely.simplify(shapely.union_all(shapes), 0)  # drops the vertices that the seams left
        for shape in [merged] if instances else shapely.get_parts(merged):
            yield value, shape


def _output_coordinates(layout: OutputLayout) -> tuple[int | None, PointMap]:
    """The EPSG code that the file must declare, if any, and the map from pixels to its coordinates."""
    geometry = layout.geometry
    matrix = geometry.to_map
    if matrix is None:
        if geometry.tags:
            warn(f"{layout.name} is placed by control points, so its polygons are in pixels. `gdalwarp` mends that.")
        return None, lambda points: points * geometry.zoom

    to_map = partial(maps.apply_affine, matrix)
    system = maps.image_system(geometry, Path(layout.name))
    if system is None:
        warn(f"{layout.name} names no coordinate system. Its polygons are in its map's units; tell your GIS which.")
        return None, to_map
    code = system.to_epsg(confidence_threshold=100)
    if code is None or code == maps.WGS84.to_epsg():  # WGS 84 is GeoJSON's default
        return None, lambda points: maps.reproject(to_map(points), system, maps.WGS84)
    return code, to_map


def _feature(outline: Any, properties: dict[str, Any], frame: Frame | None, instances: bool) -> dict[str, Any]:
    geometry = shapely.orient_polygons(outline).__geo_interface__  # counter-clockwise, as RFC 7946 asks
    properties = dict(properties)
    if frame:
        plane = plane_of(frame)
        geometry["plane"] = {"c": _ALL_CHANNELS, "z": plane.z, "t": plane.t}
        properties["frame"] = frame.number + 1
    if "label" in properties:
        properties["classification"] = {"name": properties["label"]}
    properties["objectType"] = "detection" if instances else "annotation"
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def write_polygons(path: Path, frames: Sequence[tuple[Canvas, OutputLayout, Properties]], instances: bool) -> None:
    """Write on the map if the image is on one, and otherwise in pixels of its finest level.

    With `instances`, each value of the mask is one object, whose polygons make one feature.
    """
    _, first_layout, _ = frames[0]
    epsg_code, to_output = _output_coordinates(first_layout)
    # Features are written one by one, since there may be too many to hold.
    with files.replacing(path) as staged, open(staged, "w", encoding="ascii") as file:
        file.write(f'{{"type": "FeatureCollection", {GEOJSON_SIGNATURE},\n')
        if epsg_code is not None:
            crs = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{epsg_code}"}}
            file.write(f'"crs": {json.dumps(crs)},\n')
        file.write('"features": [')
        separator = "\n"
        for canvas, layout, properties in frames:
            for value, outline in _outlines(canvas, properties, instances):
                outline = shapely.transform(outline, to_output)
                file.write(separator + json.dumps(_feature(outline, properties(value) or {}, layout.frame, instances)))
                separator = ",\n"
        file.write("\n]}\n")


def _box_corners(outline: Any, image_shape: tuple[int, ...]) -> np.ndarray:
    """The corners of the smallest rotated rectangle, shaped (4, 2), as fractions of the image's width and height.

    YOLO refuses a corner outside the image, so an object whose rectangle has one gets its upright box.
    """
    height, width = image_shape
    rotated = np.round(shapely.get_coordinates(shapely.oriented_envelope(outline)) / (width, height), 9)
    if rotated.min() >= 0 and rotated.max() <= 1:
        return np.abs(rotated[:4])  # without any negative zero
    return shapely.get_coordinates(outline.envelope)[:4] / (width, height)


def write_boxes(path: Path, canvas: Canvas, properties: Properties, classes: Sequence[str]) -> None:
    """Write a label image's objects, in the order of their ids, as YOLO's rotated boxes: `class x1 y1 ... x4 y4`."""
    lines_by_id = {}
    for object_id, outline in _outlines(canvas, properties, instances=True):
        label = (properties(object_id) or {}).get("label")
        class_number = 0 if label is None else classes.index(label)
        corners = " ".join(f"{value:.8f}" for value in _box_corners(outline, canvas.shape).ravel())
        lines_by_id[object_id] = f"{class_number} {corners}\n"
    path.write_text("".join(lines_by_id[object_id] for object_id in sorted(lines_by_id)), "ascii")


def write_class_names(path: Path, classes: Sequence[str]) -> None:
    """Write YOLO's `classes.txt`, which has a line for each class."""
    path.write_text("".join(" ".join(name.splitlines()) + "\n" for name in classes), "utf-8", "backslashreplace")


def _composite_roi(rings: list[np.ndarray]) -> roifile.ImagejRoi:
    """An ROI with holes or several parts. Each ring is shaped (point, 2)."""
    path: list[float] = []
    for ring in rings:
        segments = np.column_stack([np.full(len(ring), _LINE_TO), ring])
        segments[0, 0] = _MOVE_TO
        path += [*segments.ravel(), _CLOSE]
    corners = np.concatenate(rings)
    roi = roifile.ImagejRoi(roitype=roifile.ROI_TYPE.RECT)
    roi.left, roi.top = map(int, corners.min(0))
    roi.right, roi.bottom = map(int, corners.max(0))
    roi.multi_coordinates = np.array(path, np.float32)
    roi.shape_roi_size = len(path)
    return roi


def _roi(outline: Any) -> roifile.ImagejRoi:
    """An outline, in pixels, as an ROI that covers the same pixels."""
    polygons = shapely.get_parts(shapely.orient_polygons(outline))  # so that holes are holes by either winding rule
    rings = [shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(polygons)]
    if len(rings) > 1:
        return _composite_roi(rings)
    [points] = rings
    fits_integers = np.array_equal(points, np.rint(points)) and points.max() <= _MAX_ROI_COORDINATE
    roi = roifile.ImagejRoi.frompoints(points.astype(int) if fits_integers else points)
    roi.roitype = roifile.ROI_TYPE.POLYGON
    return roi


def write_rois(path: Path, frames: Sequence[tuple[Canvas, OutputLayout, Properties]]) -> None:
    """Write the objects of label images as ImageJ's `RoiSet.zip`, in pixels of the finest level.

    An ROI is named by its object's id, after its frame's number if there are frames. Its class is its property `class`.
    """
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for canvas, layout, properties in frames:
            outlines = dict(_outlines(canvas, properties, instances=True))
            for object_id in sorted(outlines):
                roi = _roi(shapely.transform(outlines[object_id], partial(np.multiply, layout.geometry.zoom)))
                roi.name = f"{object_id:04}"
                if layout.frame:
                    roi.name = f"{layout.frame.number + 1:04}-{roi.name}"
                    _set_position(roi, layout.frame)
                if label := (properties(object_id) or {}).get("label"):
                    roi.props = f"class: {' '.join(label.splitlines())}\n"
                archive.writestr(f"{roi.name}.roi", roi.tobytes())


def _set_position(roi: roifile.ImagejRoi, frame: Frame) -> None:
    """ImageJ counts from 1: the slices of a plain stack, or else each axis of a hyperstack."""
    if frame.axes == "?":
        roi.position = frame.number + 1
        return
    plane = plane_of(frame)
    roi.z_position = plane.z + 1
    roi.t_position = plane.t + 1
