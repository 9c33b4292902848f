"""labelme's file for one image. Shapes with the same label and group id are one object."""

import base64
import io
import math
from typing import Any

import numpy as np
import shapely
from PIL import Image

from filtra_cli.errors import InputError
from filtra_cli.io.shapes.base import SEGMENTS_PER_QUARTER_CIRCLE, Drawing, Shape, ShapeFile, label_of, role_of, size_of
from filtra_cli.io.shapes.tracing import outline_of


def read(file: ShapeFile) -> list[Drawing] | None:
    """The file's one drawing, or None if it is not labelme's."""
    contents = file.json
    path = file.path
    if not isinstance(contents, dict) or not isinstance(contents.get("shapes"), list):
        return None
    outlines_by_object: dict[tuple[str, object], list[Any]] = {}
    for number, shape in enumerate(contents["shapes"], 1):
        group = shape.get("group_id")
        if group is None:
            group = ("ungrouped", number)
        try:
            outlines_by_object.setdefault((label_of(shape.get("label")), group), []).append(_outline(shape))
        except (KeyError, TypeError, ValueError, OSError, shapely.errors.ShapelyError) as error:
            raise InputError(f"{path}: shape {number} is broken: {error}.") from None

    shapes = []
    for (label, _), outlines in outlines_by_object.items():
        outline = outlines[0] if len(outlines) == 1 else shapely.GeometryCollection(outlines)
        shapes.append(Shape(outline, label, role_of(label)))
    image = contents.get("imagePath") or path.stem
    return [Drawing(path, shapes, image, size_of(contents, "imageHeight", "imageWidth"))]


def _outline(shape: dict[str, Any]) -> Any:
    shape_type = (shape.get("shape_type") or "polygon").strip().lower()
    points = np.array(shape["points"], float).reshape(-1, 2)
    if shape_type in ("polygon", "oriented_rectangle", "rotation"):
        return shapely.Polygon(points) if len(points) > 2 else shapely.LineString(points)
    if shape_type == "rectangle":
        return shapely.box(*points.min(0), *points.max(0))
    if shape_type == "circle":  # its centre, and a point on it
        return shapely.Point(points[0]).buffer(math.dist(*points), quad_segs=SEGMENTS_PER_QUARTER_CIRCLE)
    if shape_type in ("line", "linestrip"):
        return shapely.LineString(points)
    if shape_type in ("point", "points"):
        return shapely.MultiPoint(points)
    if shape_type == "mask":  # a PNG, and the corners of its box
        left, top = points[0].astype(int)
        with Image.open(io.BytesIO(base64.b64decode(shape["mask"])), formats=["PNG"]) as image:
            return outline_of(np.array(image.convert("L")) > 0, left, top)
    raise ValueError(f"'{shape_type}' is no kind of shape that we know")
