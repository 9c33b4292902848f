"""Finding the files of shapes, and reading them. Only the reading needs the extra `geo`."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.split_names import read_folder_name, split_named_in
from filtra_cli.data.tables.names import Names
from filtra_cli.errors import InputError
from filtra_cli.io import images
from filtra_cli.io.shape_formats import FORMAT_NAMES, JSON_SUFFIXES, SUFFIXES, has_shape_signature
from filtra_cli.messages import first_few

if TYPE_CHECKING:
    from filtra_cli.io.shapes.base import Drawing

VOC_IMAGES = "JPEGImages"


def _files_below(folder: Path) -> Iterator[tuple[str, list[str]]]:
    """Each folder with the names of its files, leaving out what is hidden. Links to folders are followed once."""
    visited = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real_path = os.path.realpath(parent)
        if real_path in visited:
            folders.clear()
            continue
        visited.add(real_path)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield parent, [name for name in names if not name.startswith(".")]


def _candidates(folder: Path) -> list[Path]:
    """The files below a folder that have the suffix of a format of shapes."""
    paths = []
    for parent, names in _files_below(folder):
        paths += [Path(parent, name) for name in names if name.lower().endswith(SUFFIXES)]
    return sorted(paths)


def has_shapes(folder: Path) -> bool:
    """Whether a folder holds shapes. Any JSON counts, so that a broken file is named when it is read."""
    return any(path.name.lower().endswith(JSON_SUFFIXES) or has_shape_signature(path) for path in _candidates(folder))


def is_labelled_by_shapes(folder: Path) -> bool:
    """Whether shapes are a folder's only labels. Images in class folders are classified, whatever lies beside them."""
    class_folders = set()
    for parent, names in _files_below(folder):
        if any(name.lower().endswith(images.SUFFIXES) for name in names):
            class_folders.add(tuple(filter(_may_name_a_class, Path(parent).relative_to(folder).parts)))
    is_voc = any(VOC_IMAGES in parts for parts in class_folders)  # whose other folders hold previews
    if len(class_folders) > 1 and not is_voc:
        return False
    return any(map(has_shape_signature, _candidates(folder)))


def _may_name_a_class(folder_name: str) -> bool:
    _, role = read_folder_name(folder_name)
    return role is None and split_named_in(folder_name) is None


def read_drawings(
    path: Path, config: DataConfig, objects: bool, cache: dict[object, Any] | None = None
) -> "list[Drawing]":
    """The drawings of a file, or of all in a folder. Files there that hold no shapes are passed over.

    In a folder with shapes in JSON only those are read, since other formats beside them are usually converted copies.
    Calls for the files of one data set may share a `cache`.
    """
    from filtra_cli.io.shapes.base import ShapeFile, require_shape_limit
    from filtra_cli.io.shapes.reading import read_shapes

    if not path.exists():
        raise InputError(f"There is no file or folder at {path}.")
    paths = _candidates(path) if path.is_dir() else [path]
    json_paths = [each for each in paths if each.name.lower().endswith(JSON_SUFFIXES)]
    other_paths = [each for each in paths if not each.name.lower().endswith(JSON_SUFFIXES)]
    cache = {} if cache is None else cache

    drawings: list[Drawing] = []
    shape_count = 0
    for group in (json_paths, other_paths):
        for file in group:
            new_drawings = read_shapes(ShapeFile(file, config, objects, cache)) or []
            shape_count += sum(len(drawing.shapes) for drawing in new_drawings)
            require_shape_limit(shape_count, path)
            drawings += new_drawings
        if drawings:
            return drawings
    raise InputError(f"{path} holds no shapes in a format that filtra reads: {FORMAT_NAMES}.")


def image_of(drawing: "Drawing", names: Names) -> int | None:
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
