"""The types that all readers of shapes share, and parsing their JSON."""

import json
import math
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, final

import shapely

from filtra_cli import limits
from filtra_cli.config.schema import DataConfig
from filtra_cli.errors import InputError
from filtra_cli.text import nfc

_GEOMETRY_TYPES = ("Point", "MultiPoint", "LineString", "MultiLineString", "Polygon", "MultiPolygon")
_KEYS_OF_A_SHAPE = (b'"geometry"', b'"segmentation"', b'"shape_type"')  # in GeoJSON, COCO and labelme
_SEPARATORS = " \t\r\n\x1e\x1a\ufeff"  # white space, record separator, DOS end of file, byte-order mark


class Role(Enum):
    THING = auto()  # an object or region to learn
    CROWD = auto()  # several objects that are not told apart, as COCO's iscrowd
    IGNORE = auto()  # pixels that count for nothing
    AREA = auto()  # the part of the image that was labelled


THING = Role.THING
CROWD = Role.CROWD
IGNORE = Role.IGNORE
AREA = Role.AREA
# Class names with a special meaning in labelme and QuPath.
_ROLES_BY_LABEL = {"__ignore__": IGNORE, "Ignore*": IGNORE, "Region*": AREA}


class Shape(NamedTuple):
    """`outline` is a shapely geometry. `label` is empty if it has no class. `angle` is in its file's convention."""

    outline: Any
    label: str = ""
    role: Role = THING
    angle: float = math.nan


@final
@dataclass
class Drawing:
    """The shapes that one file has for one image.

    Attributes:
        image: The image's name, if the file gives it. GeoJSON does not.
        size: The image's (height, width), if the file gives it.
        system: The name of the coordinate system. Empty if the file states none, and None if it is surely in pixels.
        notes: Warnings. Each completes the sentence "PATH has ...".
    """

    path: Path
    shapes: list[Shape]
    image: str | None = None
    size: tuple[int, int] | None = None
    system: str | None = None
    file_warnings: list[str] = field(default_factory=list)


@final
@dataclass
class ShapeFile:
    """A file that is offered to each reader in turn. With `objects`, each shape is to be an instance."""

    path: Path
    config: DataConfig
    objects: bool

    @cached_property
    def json(self) -> Any:
        """Its contents, parsed once, with each GeoJSON geometry as shapely's."""
        return _read_json(self.path)


def role_of(label: str) -> Role:
    return _ROLES_BY_LABEL.get(label, THING)


def label_of(value: object) -> str:
    """A class as text, whether it was saved as 2, 2.0 or "2"."""
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    name = str(value).strip()
    if name.casefold().strip("_") == "background":  # labelme writes _background_
        return "background"
    return nfc(name)


def size_of(record: dict[str, Any], height_key: str, width_key: str) -> tuple[int, int] | None:
    """The (height, width) that a JSON object states, or None if it lacks either."""
    height = int(float(record.get(height_key) or 0))
    width = int(float(record.get(width_key) or 0))
    return (height, width) if height and width else None


def require_shape_limit(count: int, path: Path) -> None:
    """Refuse a file or folder with more shapes than the limit."""
    if count > limits.MAX_POLYGONS:
        raise InputError(f"{path} has {count:,} shapes, past the limit of {limits.MAX_POLYGONS:,}. Use a part of them.")


def _as_geometry(value: dict[str, Any]) -> Any:
    """A GeoJSON geometry as shapely's, which takes far less memory, or False if it is broken. Other objects stay."""
    geometry_type = value.get("type")
    if geometry_type == "GeometryCollection" and isinstance(value.get("geometries"), list):
        return shapely.GeometryCollection([part for part in value["geometries"] if isinstance(part, shapely.Geometry)])
    if geometry_type not in _GEOMETRY_TYPES or "coordinates" not in value:
        return value
    try:
        return shapely.geometry.shape(value)
    except (ValueError, TypeError, IndexError, shapely.errors.ShapelyError):
        return False


def _read_json(path: Path) -> Any:
    """A file's JSON value. A sequence of values, each on a line of its own, comes as a list."""
    try:
        if path.stat().st_size > limits.MAX_POLYGON_BYTES:
            raise InputError(f"{path} is past the limit of {limits.MAX_POLYGON_BYTES >> 30} GB. Use a part of it.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    require_shape_limit(max(data.count(key) for key in _KEYS_OF_A_SHAPE), path)  # before the parser takes the memory
    try:
        return json.loads(data, object_hook=_as_geometry, strict=False)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}, is not UTF-8, which JSON must be. Save it as UTF-8.") from None
    except json.JSONDecodeError as error:
        content = error.doc  # not one value, but perhaps a sequence
    try:
        values = _parse_sequence(content)
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not whole JSON, at line {error.lineno}: {error.msg}. Export it again.") from None
    if not values:
        raise InputError(f"{path} is empty.")
    return values[0] if len(values) == 1 else values


def _parse_sequence(content: str) -> list[Any]:
    """JSON values that follow each other, as in JSON Lines or a GeoJSON text sequence (RFC 8142)."""
    decoder = json.JSONDecoder(object_hook=_as_geometry, strict=False)
    values = []
    position = 0
    while position < len(content):
        if content[position] in _SEPARATORS:
            position += 1
        else:
            value, position = decoder.raw_decode(content, position)
            values.append(value)
    return values
