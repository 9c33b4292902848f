"""The types that all readers of shapes share, and parsing their JSON and XML."""

import json
import math
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, final
from xml.etree import ElementTree
from xml.parsers import expat

import shapely
import shapely.affinity

from filtra_cli import limits
from filtra_cli.config.schema import DataConfig
from filtra_cli.errors import InputError
from filtra_cli.text import nfc

SEGMENTS_PER_QUARTER_CIRCLE = 32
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


class Plane(NamedTuple):
    """A place in a stack: the slice and the time point, both from 0."""

    z: int = 0
    t: int = 0


class GeometryOnPlane(NamedTuple):
    """A GeoJSON geometry with QuPath's member `plane`."""

    outline: Any
    plane: Plane


class Shape(NamedTuple):
    """One labelled object or region.

    Attributes:
        outline: A shapely geometry.
        label: Its class, or empty if it has none.
        angle: In its file's convention.
        plane: Where in a stack it was drawn, or None if it holds for all planes.
    """

    outline: Any
    label: str = ""
    role: Role = THING
    angle: float = math.nan
    plane: Plane | None = None


@final
@dataclass
class Drawing:
    """The shapes that one file has for one image.

    Attributes:
        image: The image's name, if the file gives it. GeoJSON does not.
        size: The image's (height, width), if the file gives it.
        system: The name of the coordinate system. Empty if the file states none, and None if it is surely in pixels.
        file_warnings: Each completes the sentence "PATH has ...".
        normalised: Whether the coordinates are fractions of the image's width and height.
        split: The split that the format's own lists put the image in.
        companions: Other files that belong to the labels, such as a list of class names.
        dropped_count: The number of shapes that were removed for their class.
    """

    path: Path
    shapes: list[Shape]
    image: str | None = None
    size: tuple[int, int] | None = None
    system: str | None = None
    file_warnings: list[str] = field(default_factory=list)
    normalised: bool = False
    split: str | None = None
    companions: tuple[Path, ...] = ()
    dropped_count: int = 0


@final
@dataclass
class ShapeFile:
    """A file that is offered to each reader in turn.

    Attributes:
        objects: Whether each shape is to be an instance.
        cache: Shared by the files of one data set, for what a reader finds out about their folders.
    """

    path: Path
    config: DataConfig
    objects: bool
    cache: dict[object, Any]

    @cached_property
    def json(self) -> Any:
        """Its contents, parsed once, with each GeoJSON geometry as shapely's."""
        return _read_json(self.path)

    @cached_property
    def xml(self) -> ElementTree.Element:
        """Its root element, parsed once."""
        return _read_xml(self.path)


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


def ellipse_in(left: float, top: float, right: float, bottom: float) -> Any:
    """The upright ellipse that fills a box, as a polygon."""
    circle = shapely.Point((left + right) / 2, (top + bottom) / 2).buffer(1, quad_segs=SEGMENTS_PER_QUARTER_CIRCLE)
    return shapely.affinity.scale(circle, (right - left) / 2, (bottom - top) / 2)


def outline_through(points: Any) -> Any:
    """The polygon with these corners, or a line or a point if they are too few for one."""
    if len(points) == 1:
        return shapely.Point(points[0])
    return shapely.Polygon(points) if len(points) > 2 else shapely.LineString(points)


def require_shape_limit(count: int, path: Path) -> None:
    """Refuse a file or folder with more shapes than the limit."""
    if count > limits.MAX_POLYGONS:
        raise InputError(f"{path} has {count:,} shapes, past the limit of {limits.MAX_POLYGONS:,}. Use a part of them.")


def _as_geometry(value: dict[str, Any]) -> Any:
    """A GeoJSON geometry as shapely's, which takes far less memory, or False if it is broken. Other objects stay."""
    geometry_type = value.get("type")
    if geometry_type == "GeometryCollection" and isinstance(value.get("geometries"), list):
        parts = [part.outline if isinstance(part, GeometryOnPlane) else part for part in value["geometries"]]
        return shapely.GeometryCollection([part for part in parts if isinstance(part, shapely.Geometry)])
    if geometry_type not in _GEOMETRY_TYPES or "coordinates" not in value:
        return value
    try:
        outline = shapely.geometry.shape(value)
    except (ValueError, TypeError, IndexError, shapely.errors.ShapelyError):
        return False
    plane = value.get("plane")
    if isinstance(plane, dict):
        return GeometryOnPlane(outline, Plane(int(plane.get("z", 0)), int(plane.get("t", 0))))
    return outline


def require_size_limit(size: int, path: Path) -> None:
    """Refuse a file of more bytes than the limit."""
    if size > limits.MAX_POLYGON_BYTES:
        raise InputError(f"{path} is past the limit of {limits.MAX_POLYGON_BYTES >> 30} GB. Use a part of it.")


def read_bytes(path: Path) -> bytes:
    """A file's contents, if they are within the limit."""
    require_size_limit(path.stat().st_size, path)
    return path.read_bytes()


def _read_xml(path: Path) -> ElementTree.Element:
    """Entities are refused, since they can fill the memory or name another file. Expat itself fetches nothing."""

    def refuse_entity(name: str, *_: object) -> None:
        raise InputError(f"{path} declares the XML entity '{name}', which labels never need. Export it again.")

    builder = ElementTree.TreeBuilder()
    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse_entity
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(read_bytes(path), True)
    except expat.ExpatError as error:
        raise InputError(f"{path} is not whole XML: {error}. Export it again.") from None
    return builder.close()


def _read_json(path: Path) -> Any:
    """A file's JSON value. A sequence of values, each on a line of its own, comes as a list."""
    data = read_bytes(path)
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
