"""The formats of shapes that we read, and how each is recognised.

To add one, write a module in shapes/ with a function `read`, as labelme.py has, and list it in `FORMATS` and in
shapes/reading.py. This module, unlike those, works without the extra `geo`.
"""

import importlib
import re
from pathlib import Path
from typing import NamedTuple

JSON_SUFFIXES = (".json", ".geojson", ".geojsonl", ".geojsons")
FORMAT_NAMES = "GeoJSON, COCO, labelme, Pascal VOC, YOLO, ImageJ, Aperio, Shapefile or GeoPackage"
_HEAD_BYTES = 2**16  # enough to get past the licences and categories at the start of a COCO file
_BYTE_ORDER_MARKS = b"\xef\xbb\xbf\xff\xfe"
_YOLO_LINE = rb"\A\s*[0-9]+(\.0*)?([ \t]+[-+.0-9eE]+){4,}"  # a class and at least four numbers


class ShapeFormat(NamedTuple):
    """`signature` is a regular expression for the start of a file without its zero bytes, which UTF-16 has."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes


# Those with a file's suffix are tried in this order.
FORMATS = (
    ShapeFormat("coco", JSON_SUFFIXES, rb'"(annotations|file_name|category_id)"'),
    ShapeFormat("labelme", JSON_SUFFIXES, rb'"(shapes|imagePath)"'),
    ShapeFormat("geojson", JSON_SUFFIXES, rb'"(FeatureCollection|Feature|coordinates)"'),
    ShapeFormat("voc", (".xml",), rb"<annotation[\s>]"),
    ShapeFormat("aperio", (".xml",), rb"<Annotations[\s>/]"),
    ShapeFormat("yolo", (".txt",), _YOLO_LINE),
    ShapeFormat("imagej", (".roi", ".zip"), rb"\AIout|(?s:\APK\x03\x04.{,400}?\.roi)"),
    ShapeFormat("gis", (".shp", ".gpkg"), rb"\A(\x27\x0a|SQLite format 3)"),
)
SUFFIXES = tuple(sorted({suffix for shape_format in FORMATS for suffix in shape_format.suffixes}))
_SURE_SUFFIXES = tuple(suffix for suffix in SUFFIXES if suffix != ".txt")  # which may as well be a table
_UNREAD_SUFFIXES = (".kml", ".kmz", ".dbf", ".shx")  # of shapes too, so that the error can name the formats


def require_geo_extra() -> None:
    """Raise an `InputError` that names the package to install, if shapes cannot be read or written."""
    importlib.import_module("filtra_cli.io.shapes")


def formats_by_suffix(path: Path) -> list[ShapeFormat]:
    return [shape_format for shape_format in FORMATS if path.name.lower().endswith(shape_format.suffixes)]


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES).replace(b"\0", b"").lstrip(_BYTE_ORDER_MARKS)


def has_shape_signature(path: Path) -> bool:
    """Whether a file's suffix and first bytes are those of one of the formats. It needs no extra."""
    formats = formats_by_suffix(path)
    if not formats or not path.is_file():
        return False
    try:
        head = _head(path)
    except OSError:
        return False
    return any(re.search(shape_format.signature, head) for shape_format in formats)


def names_shapes(labels: str) -> bool:
    """Whether `--labels` names a file of shapes, and not a table or a mask."""
    return labels.lower().endswith(_SURE_SUFFIXES + _UNREAD_SUFFIXES) or has_shape_signature(Path(labels))


def may_be_in(path: Path, shape_format: ShapeFormat) -> bool:
    """Other programs leave XML, text and archives too, and those are not even parsed."""
    if not path.name.lower().endswith((".xml", ".txt", ".zip")):
        return True
    head = _head(path)
    is_yolo_without_objects = shape_format.name == "yolo" and not head.strip()
    is_empty_roi_set = shape_format.name == "imagej" and head == b"PK\x05\x06"
    return is_yolo_without_objects or is_empty_roi_set or re.search(shape_format.signature, head) is not None
