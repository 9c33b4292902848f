"""The formats of shapes that we read.

To add one, write a module in shapes/ with a function `read`, as labelme.py has, and list it in `FORMATS`.
The readers need the extra `geo`, so each is imported only when a file needs it.
"""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from filtra_cli.config.schema import DataConfig
from filtra_cli.errors import InputError

if TYPE_CHECKING:
    from filtra_cli.io.shapes.base import Drawing, ShapeFile

# It returns a drawing for each image, or None if the file is not in its format.
Reader = Callable[["ShapeFile"], "list[Drawing] | None"]


class ShapeFormat(NamedTuple):
    suffixes: tuple[str, ...]
    import_reader: Callable[[], Reader]


def _coco() -> Reader:
    from filtra_cli.io.shapes.coco import read

    return read


def _labelme() -> Reader:
    from filtra_cli.io.shapes.labelme import read

    return read


def _geojson() -> Reader:
    from filtra_cli.io.shapes.geojson import read

    return read


_JSON_SUFFIXES = (".json", ".geojson", ".geojsonl", ".geojsons")
# Those with a file's suffix are tried in this order.
FORMATS = (
    ShapeFormat(_JSON_SUFFIXES, _coco),
    ShapeFormat(_JSON_SUFFIXES, _labelme),
    ShapeFormat(_JSON_SUFFIXES, _geojson),
)
SHAPE_SUFFIXES = tuple(sorted({suffix for shape_format in FORMATS for suffix in shape_format.suffixes}))


def require_geo_extra() -> None:
    """Raise an `InputError` that names the package to install, if shapes cannot be read or written."""
    importlib.import_module("filtra_cli.io.shapes")


def read_shapes(path: Path, config: DataConfig, objects: bool) -> "list[Drawing] | None":
    """A file's drawings, or None if it is in none of our formats. With `objects`, each shape is an instance."""
    from filtra_cli.io.shapes.base import ShapeFile

    file = ShapeFile(path, config, objects)
    for shape_format in FORMATS:
        if not path.name.lower().endswith(shape_format.suffixes):
            continue
        try:
            drawings = shape_format.import_reader()(file)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{path} does not follow its format: {error} is missing or of the wrong kind.") from None
        if drawings is not None:
            return drawings
    return None
