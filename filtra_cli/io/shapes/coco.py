"""COCO's instances: polygons, both kinds of run-length code, crowds, and bare boxes."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

from filtra_cli import limits
from filtra_cli.errors import InputError
from filtra_cli.io.shapes.base import CROWD, THING, Drawing, Shape, label_of, require_few, size_of
from filtra_cli.io.shapes.tracing import outline_of


def is_coco(value: Any) -> bool:
    return isinstance(value, dict) and {"images", "annotations"} <= value.keys()


def _runs(code: str) -> list[int]:
    """Each is a signed number in 5-bit digits, lowest first. From the fourth on, it is added to the one two before."""
    runs, number, shift = list[int](), 0, 0
    for digit in (ord(letter) - 48 for letter in code):
        number, shift = number | (digit & 31) << shift, shift + 5
        if not digit & 32:
            runs.append(number - ((digit >> 4 & 1) << shift) + (runs[-2] if len(runs) > 2 else 0))
            number = shift = 0
    return runs


def _from_runs(code: dict[str, Any]) -> Any:
    """The runs go down the columns, and start with the background."""
    (height, width), runs = code["size"], _runs(code["counts"]) if isinstance(code["counts"], str) else code["counts"]
    if sum(runs) != height * width or height * width > limits.MAX_IMAGE_PIXELS:
        raise ValueError("its runs do not add up to its size")
    return outline_of(np.repeat(np.arange(len(runs)) % 2 > 0, runs).reshape(width, height).T)


def _outline(annotation: dict[str, Any], notes: list[str]) -> Any:
    drawn = annotation.get("segmentation")
    if isinstance(drawn, dict):
        return _from_runs(drawn)
    rings = [drawn] if drawn and not isinstance(drawn[0], list) else drawn or []
    if parts := [shapely.Polygon(np.reshape(ring, (-1, 2))) for ring in rings if len(ring) >= 6]:
        return shapely.MultiPolygon(parts)
    x, y, width, height = map(float, annotation["bbox"])
    notes.append("annotations with only a box, which is taken as the outline")
    return shapely.box(x, y, x + width, y + height)


def read_coco(value: dict[str, Any], path: Path) -> list[Drawing]:
    require_few(len(value["annotations"]), path)
    names = {str(item["id"]): label_of(item["name"]) for item in value.get("categories", ())}
    drawings = {
        str(item["id"]): Drawing(path, [], item["file_name"], size_of(item, "height", "width"))
        for item in value["images"]
    }
    for number, annotation in enumerate(value["annotations"], 1):
        if "segments_info" in annotation:
            raise InputError(f"{path} is panoptic COCO, whose outlines are in PNG files. Give those as masks.")
        try:
            drawing, kind = drawings[str(annotation["image_id"])], str(annotation.get("category_id", ""))
            role = CROWD if annotation.get("iscrowd") in (1, "1") else THING
            drawing.shapes.append(Shape(_outline(annotation, drawing.notes), names.get(kind, kind), role))
        except (KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
            cause = f"it refers to {error}, which is not there" if isinstance(error, KeyError) else error
            raise InputError(f"{path}: annotation {annotation.get('id', number)} is broken: {cause}.") from None
    return list(drawings.values())
