"""labelme's file for one image, with each of its shapes. Shapes of one label and group are one object."""

import base64
import io
import math
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from PIL import Image

from filtra_cli.errors import InputError
from filtra_cli.io.shapes.base import Drawing, Shape, label_of, role_of, size_of
from filtra_cli.io.shapes.tracing import outline_of


def is_labelme(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("shapes"), list)


def _outline(shape: dict[str, Any]) -> Any:
    kind, points = (
        (shape.get("shape_type") or "polygon").strip().lower(),
        np.array(shape["points"], float).reshape(-1, 2),
    )
    if kind in ("polygon", "oriented_rectangle", "rotation"):
        return shapely.Polygon(points) if len(points) > 2 else shapely.LineString(points)
    if kind == "rectangle":
        return shapely.box(*points.min(0), *points.max(0))
    if kind == "circle":
        return shapely.Point(points[0]).buffer(math.dist(*points), 32)
    if kind in ("line", "linestrip"):
        return shapely.LineString(points)
    if kind in ("point", "points"):
        return shapely.MultiPoint(points)
    if kind == "mask":
        with Image.open(io.BytesIO(base64.b64decode(shape["mask"])), formats=["PNG"]) as image:
            return outline_of(np.array(image.convert("L")) > 0, *points[0].astype(int))
    raise ValueError(f"'{kind}' is no kind of shape that we know")


def read_labelme(value: dict[str, Any], path: Path) -> Drawing:
    groups: dict[tuple[str, object], list[Any]] = {}
    for number, shape in enumerate(value["shapes"], 1):
        try:
            group = (number,) if shape.get("group_id") is None else shape["group_id"]
            groups.setdefault((label_of(shape.get("label")), group), []).append(_outline(shape))
        except (KeyError, TypeError, ValueError, OSError, shapely.errors.ShapelyError) as error:
            raise InputError(f"{path}: shape {number} is broken: {error}.") from None
    shapes = [
        Shape(parts[0] if len(parts) == 1 else shapely.GeometryCollection(parts), label, role_of(label))
        for (label, _), parts in groups.items()
    ]
    return Drawing(path, shapes, value.get("imagePath") or path.stem, size_of(value, "imageHeight", "imageWidth"))
