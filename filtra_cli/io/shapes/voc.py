"""Pascal VOC's XML for one image, with the rotated boxes of CVAT and roLabelImg and the polygons of Roboflow."""

from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import shapely
import shapely.affinity

from filtra_cli.errors import InputError
from filtra_cli.io.shapes.base import CROWD, Drawing, Shape, ShapeFile, label_of, role_of, size_of

_SPLITS = ("train", "val", "test")


def read(file: ShapeFile) -> list[Drawing] | None:
    """The file's one drawing, or None if it is not VOC."""
    root = file.xml
    if root.tag != "annotation":
        return None
    size = size_of({element.tag: element.text for element in root.iterfind("size/*")}, "height", "width")
    image = root.findtext("filename", "").strip() or file.path.stem
    drawing = Drawing(file.path, [], image, size)
    for number, element in enumerate(root.iterfind("object"), 1):  # not the parts within objects
        try:
            outline = _outline(element)
        except (ValueError, shapely.errors.ShapelyError) as error:
            raise InputError(f"{file.path}: object {number} is broken: {error}.") from None
        label = label_of(element.findtext("name"))
        is_difficult = element.findtext("difficult", "").strip() == "1"  # VOC counts it neither as found nor missed
        drawing.shapes.append(Shape(outline, label, CROWD if is_difficult else role_of(label)))

    lists = file.path.absolute().parent.parent / "ImageSets" / "Main"
    if lists not in file.cache:
        file.cache[lists] = _splits_by_stem(lists)
    drawing.split = file.cache[lists].get(file.path.stem)
    return [drawing]


def _splits_by_stem(folder: Path) -> dict[str, str]:
    splits: dict[str, str] = {}
    for split in _SPLITS:
        path = folder / f"{split}.txt"
        if path.is_file():
            splits |= {line.strip(): split for line in path.read_text("utf-8-sig").splitlines()}
    return splits


def _numbers(element: Element, *tags: str) -> list[float]:
    missing = [tag for tag in tags if element.find(tag) is None]
    if missing:
        raise ValueError(f"it has no <{missing[0]}>")
    return [float(element.findtext(tag, "")) for tag in tags]


def _outline(element: Element) -> Any:
    """Shapely rotates from x towards y, which is clockwise where y points down, as both tools have it."""
    polygon = element.find("polygon")
    if polygon is not None and polygon.find("x1") is not None:
        corners = range(1, len(polygon) // 2 + 1)
        return shapely.Polygon([_numbers(polygon, f"x{corner}", f"y{corner}") for corner in corners])

    rotated = element.find("robndbox")
    if rotated is not None:
        x, y, width, height, radians = _numbers(rotated, "cx", "cy", "w", "h", "angle")
        box = shapely.box(x - width / 2, y - height / 2, x + width / 2, y + height / 2)
        return shapely.affinity.rotate(box, radians, use_radians=True)

    left, top, right, bottom = _numbers(element, "bndbox/xmin", "bndbox/ymin", "bndbox/xmax", "bndbox/ymax")
    box = shapely.box(left - 1, top - 1, right, bottom)  # VOC gives the first and the last pixel, counted from 1
    degrees = float(element.findtext("attributes/attribute[name='rotation']/value") or 0)
    return shapely.affinity.rotate(box, degrees) if degrees else box
