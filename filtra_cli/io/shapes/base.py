"""What all the formats of polygons come to, and reading their JSON."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from filtra_cli import limits, text
from filtra_cli.errors import InputError
from filtra_cli.text import nfc

# What a shape is: a thing to learn, a crowd of things, a part that counts for nothing, or the part that has labels.
THING, CROWD, IGNORE, AREA = range(4)


class Shape(NamedTuple):
    """`outline` is shapely's. `label` is empty if it has no class, and `angle` is in its file's convention."""

    outline: Any
    label: str = ""
    role: int = THING
    angle: float = math.nan


@dataclass
class Drawing:
    """The shapes that a file has for the `image` that it names, which it says has that `size` (height, width).

    GeoJSON names none. `system` is the coordinate system that it states, and is `None` if it is surely in pixels.
    """

    path: Path
    shapes: list[Shape]
    image: str | None = None
    size: tuple[int, int] | None = None
    system: str | None = None
    notes: list[str] = field(default_factory=list)


def role_of(label: str) -> int:
    """labelme and QuPath each have a class that is to be ignored, and QuPath one for the region that was labelled."""
    return {"__ignore__": IGNORE, "Ignore*": IGNORE, "Region*": AREA}.get(label, THING)


def label_of(value: object) -> str:
    """A class as text, whether it was saved as 2, 2.0 or "2"."""
    name = (
        "" if value is None else str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
    )
    return "background" if name.casefold().strip("_") == "background" else nfc(name)


def size_of(record: dict[str, Any], height: str, width: str) -> tuple[int, int] | None:
    size = int(float(record.get(height) or 0)), int(float(record.get(width) or 0))
    return size if all(size) else None


def require_few(count: int, path: Path) -> None:
    if count > limits.MAX_POLYGONS:
        raise InputError(f"{path} has {count:,} shapes, past the limit of {limits.MAX_POLYGONS:,}. Use a part of them.")


def read_json(path: Path, encoding: str | None, hook: Callable[[dict[str, Any]], Any]) -> Any:
    """Several values, each on a line of its own, come as a list. `hook` is given each object as it is read."""
    try:
        if path.stat().st_size > limits.MAX_POLYGON_BYTES:
            raise InputError(f"{path} is past the limit of {limits.MAX_POLYGON_BYTES >> 30} GB. Use a part of it.")
        data = path.read_bytes()
        try:
            whole = data.decode(encoding) if encoding else text.decode(data)
        except UnicodeDecodeError:
            whole = data.decode("cp1252", "replace")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    del data
    require_few(max(map(whole.count, ('"geometry"', '"segmentation"', '"shape_type"'))), path)
    decoder, values, at = json.JSONDecoder(object_hook=hook, strict=False), [], 0
    try:
        while at < len(whole):
            if whole[at] in " \t\r\n\x1e\x1a\ufeff":
                at += 1
            else:
                value, at = decoder.raw_decode(whole, at)
                values.append(value)
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not whole JSON, at line {error.lineno}: {error.msg}. Export it again.") from None
    if not values:
        raise InputError(f"{path} is empty.")
    return values[0] if len(values) == 1 else values
