"""Finding the files of polygons, telling their format, and which image each is for."""

from collections.abc import Sequence
from pathlib import Path

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.tables.names import Names
from filtra_cli.errors import InputError
from filtra_cli.io.shape_formats import SHAPE_SUFFIXES, read_shapes
from filtra_cli.io.shapes.base import Drawing, require_shape_limit
from filtra_cli.messages import first_few


def read_drawings(path: Path, config: DataConfig, objects: bool) -> list[Drawing]:
    """Of a file, or of all in a folder. Other JSON files there are passed over."""
    if not path.exists():
        raise InputError(f"There is no file or folder at {path}.")
    if path.is_file() and not path.name.lower().endswith(SHAPE_SUFFIXES):
        raise InputError(f"{path} is in a format that filtra does not read. Convert it: `ogr2ogr OUT.geojson IN`.")
    listed = [path] if path.is_file() else sorted(path.rglob("*"))
    shown = [file for file in listed if file == path or not any(p[0] == "." for p in file.relative_to(path).parts)]
    read = [read_shapes(file, config, objects) for file in shown if file.name.lower().endswith(SHAPE_SUFFIXES)]
    if all(each is None for each in read):
        raise InputError(f"{path} holds no GeoJSON, COCO or labelme polygons.")
    drawings = [drawing for each in read for drawing in each or ()]
    require_shape_limit(sum(len(drawing.shapes) for drawing in drawings), path)
    return drawings


def image_of(drawing: Drawing, names: Names) -> int | None:
    """By the name that it gives, or by its own. Of several images with one name, it takes that beside it."""
    own = drawing.path.stem
    for name in filter(None, (drawing.image, own, own.removesuffix("_labels"), own.removesuffix("_annotations"))):
        found: Sequence[int] = names.find(name)
        if len(found) > 1:
            found = names.find(f"{drawing.path.parent}/{name}") or found
        if len(found) > 1:
            images = first_few(["/".join(names.files[number]) for number in found])
            raise InputError(f"{drawing.path}: '{name}' may be any of {images}. Give --data one of those folders.")
        if found:
            return found[0]
    return None
