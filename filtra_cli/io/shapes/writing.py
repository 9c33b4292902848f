"""The outlines in a mask or label image, as GeoJSON that QGIS and QuPath open."""

import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from filtra_cli import files
from filtra_cli.io.images.raster import Box
from filtra_cli.io.masks.canvas import Canvas
from filtra_cli.io.masks.writing import GENERATOR, Layout
from filtra_cli.io.shapes import maps
from filtra_cli.io.shapes.tracing import traced
from filtra_cli.messages import warn

_BLOCK = 2048
Properties = Callable[[int], dict[str, Any] | None]  # of a value of the mask, or None if it has no outline


def _outlines(canvas: Canvas, properties: Properties, whole: bool) -> Iterator[tuple[int, Any]]:
    """Each polygon once, though it cross the blocks that are read. With `whole`, all of a value's are one shape."""
    waiting: dict[int, list[Any]] = {}
    for box in Box(0, 0, *canvas.shape).cells(_BLOCK):
        values, around = canvas.read(box)[0], box.grown(1, canvas.shape)
        wanted = np.isin(values, [value for value in np.unique(values).tolist() if properties(value) is not None])
        seams = np.where(np.equal(box, around), np.nan, box)[[1, 0, 3, 2]]
        for value, parts in traced(values, wanted, box.left, box.top).items():
            for shape in [shapely.MultiPolygon(parts)] if whole and len(parts) > 1 else parts:
                if (seams == shape.bounds).any():
                    waiting.setdefault(value, []).append(shape)
                else:
                    yield value, shape
    for value, parts in waiting.items():
        joined = shapely.simplify(shapely.union_all(parts), 0)
        yield from ((value, shape) for shape in ([joined] if whole else shapely.get_parts(joined)))


def _placing(layout: Layout) -> tuple[str, Callable[[np.ndarray], np.ndarray]]:
    """The file's `crs` member, and what brings pixels there. A system without a code gives way to longitudes."""
    geometry = layout.geometry
    if (matrix := geometry.to_map) is None:
        if geometry.tags:
            warn(f"{layout.name} is placed by control points, so its polygons are in pixels. `gdalwarp` mends that.")
        return "", lambda points: points * geometry.zoom

    def placed(points: np.ndarray) -> np.ndarray:
        return points @ matrix[:, :2].T + matrix[:, 2]

    system = maps.system_of(geometry, Path(layout.name))
    if system is None:
        warn(f"{layout.name} names no coordinate system. Its polygons are in its map's units; tell your GIS which.")
        return "", placed
    if (code := system.to_epsg(100)) in (None, 4326):
        return "", lambda points: maps.converted(placed(points), system, maps.LONGITUDES)
    member = json.dumps({"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"}})
    return f'"crs": {member},\n', placed


def write_polygons(path: Path, frames: Sequence[tuple[Canvas, Layout, Properties]], whole: bool) -> None:
    """On the map if the image is, and otherwise in pixels of its finest level."""
    (system, placed), comma = _placing(frames[0][1]), ""
    with files.replacing(path) as staged, open(staged, "w", encoding="ascii") as file:
        file.write(f'{{"type": "FeatureCollection", {GENERATOR},\n{system}"features": [')
        for canvas, (_, _, frame, _), properties in frames:
            at = dict(zip(frame.axes, np.unravel_index(frame.number, frame.shape), strict=True)) if frame else {}
            plane = {"plane": {"c": -1, "z": int(at.get("Z", 0)), "t": int(at.get("T", at.get("?", 0)))}} if at else {}
            for value, outline in _outlines(canvas, properties, whole):
                shape = shapely.orient_polygons(shapely.transform(outline, placed)).__geo_interface__
                own = (properties(value) or {}) | ({"frame": frame.number + 1} if frame else {})
                own |= {"classification": {"name": own["label"]}} if "label" in own else {}
                own["objectType"] = "detection" if whole else "annotation"
                file.write(f"{comma}\n" + json.dumps({"type": "Feature", "properties": own, "geometry": shape | plane}))
                comma = ","
        file.write("\n]}\n")
