"""Finding the files of shapes, and reading them. Only the reading needs the extra `geo`."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, final

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.split_names import read_folder_name, split_named_in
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


def _is_json(path: Path) -> bool:
    return path.name.lower().endswith(JSON_SUFFIXES)


def has_shapes(folder: Path) -> bool:
    """Whether a folder holds shapes. Any JSON counts, so that a broken file is named when it is read."""
    return any(_is_json(path) or has_shape_signature(path) for path in _candidates(folder))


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


@final
class DrawingReader:
    """Reads the files of shapes of one data set. With `objects`, each shape is to be an instance."""

    def __init__(self, config: DataConfig, objects: bool, warnings: list[str]) -> None:
        self._config = config
        self._objects = objects
        self._warnings = warnings
        self._cache: dict[object, Any] = {}
        self._shape_count = 0

    def read(self, path: Path) -> "list[Drawing]":
        """The drawings of a file, or of all in a folder. Files there that hold no shapes are passed over."""
        if not path.exists():
            raise InputError(f"There is no file or folder at {path}.")
        files = _candidates(path) if path.is_dir() else [path]
        other_files = [file for file in files if not _is_json(file)]
        drawings = self._read_all(filter(_is_json, files), path)
        if drawings:
            self._pass_over(other_files, drawings[0].path)
        else:
            drawings = self._read_all(other_files, path)
        if not drawings:
            raise InputError(f"{path} holds no shapes in a format that filtra reads: {FORMAT_NAMES}.")
        return drawings

    def _read_all(self, files: Iterable[Path], source: Path) -> "list[Drawing]":
        from filtra_cli.io.shapes.base import ShapeFile, require_shape_limit
        from filtra_cli.io.shapes.reading import read_shapes

        drawings = []
        for file in files:
            for drawing in read_shapes(ShapeFile(file, self._config, self._objects, self._cache)) or ():
                drawings.append(drawing)
                self._shape_count += len(drawing.shapes)
            require_shape_limit(self._shape_count, source)
        return drawings

    def _pass_over(self, other_files: list[Path], json_file: Path) -> None:
        """Other formats beside JSON count as copies of it. But any file of `predict` may be the corrected one."""
        from filtra_cli.io.masks.writing import has_our_signature

        copies = list(filter(has_shape_signature, other_files))
        if not copies:
            return
        if has_our_signature(json_file):
            raise two_formats_error(json_file, copies[0])
        self._warnings.append(f"Reading the shapes in JSON, and not {first_few(copies)}. --labels names others.")


def two_formats_error(first: Path, second: Path) -> InputError:
    return InputError(
        f"There are shapes in two formats: {first} and {second}. Give --labels a file or folder that has only one."
    )
