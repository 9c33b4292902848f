"""COCO's instances: polygons, both kinds of run-length encoding (RLE), crowds, and bare boxes."""

from typing import Any

import numpy as np
import shapely
import shapely.affinity

from filtra_cli import limits
from filtra_cli.errors import InputError
from filtra_cli.io.shapes.base import CROWD, THING, Drawing, Shape, ShapeFile, label_of, require_shape_limit, size_of
from filtra_cli.io.shapes.tracing import outline_of

# In compressed RLE, each character from "0" on holds five bits of a number, and a flag that more follow.
_DIGIT_BITS = 5
_DIGIT_MASK = 0b011111
_SIGN_BIT = 0b010000
_CONTINUES_BIT = 0b100000


def read(file: ShapeFile) -> list[Drawing] | None:
    """A drawing for each image that the file lists, or None if it is not COCO."""
    contents = file.json
    path = file.path
    if not isinstance(contents, dict) or "images" not in contents or "annotations" not in contents:
        return None
    require_shape_limit(len(contents["annotations"]), path)
    labels_by_id = {str(category["id"]): label_of(category["name"]) for category in contents.get("categories", ())}
    drawings_by_id = {}
    for image in contents["images"]:
        drawings_by_id[str(image["id"])] = Drawing(path, [], image["file_name"], size_of(image, "height", "width"))

    for number, annotation in enumerate(contents["annotations"], 1):
        if "segments_info" in annotation:
            raise InputError(f"{path} is panoptic COCO, whose outlines are in PNG files. Give those as masks.")
        try:
            drawing = drawings_by_id[str(annotation["image_id"])]
            outline = _outline(annotation, drawing.file_warnings)
        except (KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
            cause = f"it refers to {error}, which is not there" if isinstance(error, KeyError) else error
            raise InputError(f"{path}: annotation {annotation.get('id', number)} is broken: {cause}.") from None
        category_id = str(annotation.get("category_id", ""))
        role = CROWD if annotation.get("iscrowd") in (1, "1") else THING
        drawing.shapes.append(Shape(outline, labels_by_id.get(category_id, category_id), role))
    return list(drawings_by_id.values())


def _outline(annotation: dict[str, Any], warnings: list[str]) -> Any:
    segmentation = annotation.get("segmentation")
    if isinstance(segmentation, dict):
        return _outline_from_rle(segmentation)
    rings = segmentation or []
    if rings and not isinstance(rings[0], list):  # a single polygon that is not nested in a list
        rings = [rings]
    polygons = [shapely.Polygon(np.reshape(ring, (-1, 2))) for ring in rings if len(ring) >= 6]  # three points
    if polygons:
        return shapely.MultiPolygon(polygons)
    warnings.append("annotations with only a box, which is taken as the outline")
    return _box(annotation)


def _box(annotation: dict[str, Any]) -> Any:
    """CVAT stores a rotated box as an upright one, and degrees clockwise about its centre."""
    x, y, width, height = map(float, annotation["bbox"])
    box = shapely.box(x, y, x + width, y + height)
    attributes = annotation.get("attributes")
    degrees = attributes.get("rotation") if isinstance(attributes, dict) else None
    # Shapely rotates from x towards y, which is clockwise where y points down.
    return shapely.affinity.rotate(box, float(degrees), origin="center") if degrees else box


def _outline_from_rle(rle: dict[str, Any]) -> Any:
    """The runs go down the columns, and alternate between background, which comes first, and object."""
    height, width = rle["size"]
    runs = rle["counts"]
    if isinstance(runs, str):
        runs = _decompress_runs(runs)
    if sum(runs) != height * width or height * width > limits.MAX_IMAGE_PIXELS:
        raise ValueError("its runs do not add up to its size")
    is_object_run = np.arange(len(runs)) % 2 == 1
    return outline_of(np.repeat(is_object_run, runs).reshape(width, height).T)


def _decompress_runs(counts: str) -> list[int]:
    """Signed LEB128 with digits of five bits. From the fourth run on, each is relative to the one two before."""
    runs: list[int] = []
    number = 0
    bits = 0
    for character in counts:
        digit = ord(character) - ord("0")
        number |= (digit & _DIGIT_MASK) << bits
        bits += _DIGIT_BITS
        if digit & _CONTINUES_BIT:
            continue
        if digit & _SIGN_BIT:
            number -= 1 << bits
        if len(runs) > 2:
            number += runs[-2]
        runs.append(number)
        number = 0
        bits = 0
    return runs
