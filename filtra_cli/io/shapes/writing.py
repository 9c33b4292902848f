"""The outlines in a mask or label image, as GeoJSON that QGIS and QuPath open."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from filtra_cli import files
from filtra_cli.io.images.box import Box
from filtra_cli.io.images.raster import Frame
from filtra_cli.io.masks.canvas import Canvas
from filtra_cli.io.masks.writing import GEOJSON_SIGNATURE, OutputLayout
from filtra_cli.io.shapes import maps
from filtra_cli.io.shapes.tracing import polygonize
from filtra_cli.messages import warn

BLOCK_SIDE = 2048  # a large mask is traced in blocks of this side, to bound the memory
# The GeoJSON properties for a value of the mask, or None if that value gets no outline.
Properties = Callable[[int], dict[str, Any] | None]
PointMap = Callable[[np.ndarray], np.ndarray]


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


def _qupath_plane(frame: Frame) -> dict[str, int]:
    """A stack axis without a name counts as time. A channel of -1 means all."""
    position = dict(zip(frame.axes, np.unravel_index(frame.number, frame.shape), strict=True))
    time = position.get("T", position.get("?", 0))
    return {"c": -1, "z": int(position.get("Z", 0)), "t": int(time)}


def _feature(outline: Any, properties: dict[str, Any], frame: Frame | None, instances: bool) -> dict[str, Any]:
    geometry = shapely.orient_polygons(outline).__geo_interface__  # counter-clockwise, as RFC 7946 asks
    properties = dict(properties)
    if frame:
        geometry["plane"] = _qupath_plane(frame)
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
