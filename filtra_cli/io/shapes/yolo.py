"""YOLO's text file for one image: a line for each box, rotated box or outline, in fractions of the image's size."""

import os
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import shapely
import yaml

from filtra_cli.errors import InputError, first_line
from filtra_cli.io.shapes.base import Drawing, Shape, ShapeFile, label_of, read_bytes, require_shape_limit, role_of

_NAME_LISTS = ("classes.txt", "obj.names", "_darknet.labels")  # of labelImg, Darknet and Roboflow
_LEVELS_UP = 2  # `labels/train` and `train/labels` are both two folders below the data set's YAML file
_SPLITS = ("train", "val", "test")
_BOX_VALUES = 4
_MIN_OUTLINE_VALUES = 6
_MAX_COORDINATE = 1.5  # the corner of a rotated box may lie outside the image, but a value in pixels is far larger


class _Project(NamedTuple):
    """What a data set's YAML file, or its list of class names, says.

    Attributes:
        names: The classes by number. Empty if there is no such file.
        locations: For each split, the paths of its folders of images, or of its images without their suffixes.
    """

    path: Path | None
    names: dict[int, str]
    has_keypoints: bool
    locations: dict[str, set[tuple[str, ...]]]


def read(file: ShapeFile) -> list[Drawing]:
    """The file's one drawing."""
    folder = Path(os.path.abspath(file.path)).parent
    project = _nearest_project(folder, file.cache)
    lines = read_bytes(file.path).decode("utf-8-sig").splitlines()
    require_shape_limit(len(lines), file.path)
    drawing = Drawing(file.path, [], normalised=True, split=_split_of(folder / file.path.stem, project))
    if project.path:
        drawing.companions = (project.path,)
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            drawing.shapes.append(_shape(line, project))
        except ValueError as error:
            raise InputError(f"{file.path}, line {number}, is not a YOLO label: {error}.") from None
    return [drawing]


def _shape(line: str, project: _Project) -> Shape:
    class_number, *values = map(float, line.split())
    if not class_number.is_integer():
        raise ValueError("it does not start with a class's number")
    if project.names and class_number not in project.names:
        raise ValueError(f"{project.path} has no class {class_number:g}")
    if project.has_keypoints:
        values = values[:_BOX_VALUES]
    label = project.names.get(int(class_number), label_of(class_number))
    return Shape(_outline(values), label, role_of(label))


def _outline(values: list[float]) -> Any:
    if len(values) % 2:
        values = values[:-1]  # a confidence, or a track's id
    if len(values) < _BOX_VALUES:
        raise ValueError("it has too few numbers")
    if not all(abs(value) <= _MAX_COORDINATE for value in values):
        raise ValueError("its coordinates are not fractions of the image's width and height")
    if len(values) >= _MIN_OUTLINE_VALUES:
        return shapely.Polygon(np.reshape(values, (-1, 2)))
    x, y, width, height = values
    return shapely.box(x - width / 2, y - height / 2, x + width / 2, y + height / 2)


def _nearest_project(folder: Path, cache: dict[object, Any]) -> _Project:
    for candidate in [folder, *folder.parents[:_LEVELS_UP]]:
        key = (_Project, candidate)
        if key not in cache:
            cache[key] = _project_in(candidate)
        project: _Project | None = cache[key]
        if project:
            return project
    return _Project(None, {}, False, {})


def _project_in(folder: Path) -> _Project | None:
    paths = sorted([*folder.glob("[!.]*.yaml"), *folder.glob("[!.]*.yml")])
    projects = [project for project in map(_read_yaml, paths) if project]
    for project in projects[1:]:
        if project.names != projects[0].names:
            raise InputError(f"{projects[0].path} and {project.path} name different classes. Move one of them away.")
    if projects:
        return projects[0]
    for name in _NAME_LISTS:
        if (folder / name).is_file():
            lines = (folder / name).read_text("utf-8-sig").strip().splitlines()
            return _Project(folder / name, dict(enumerate(map(label_of, lines))), False, {})
    return None


def _read_yaml(path: Path) -> _Project | None:
    """None for YAML that names no classes. Every value is read as text, so a class `no` stays one."""
    data = read_bytes(path)
    if b"names" not in data:
        return None
    try:
        contents = yaml.load(data, yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not whole YAML: {first_line(error)}.") from None
    names = contents.get("names") if isinstance(contents, dict) else None
    if not isinstance(names, list | dict):
        return None
    numbered = names.items() if isinstance(names, dict) else enumerate(names)
    if not all(isinstance(name, str) for name in (names.values() if isinstance(names, dict) else names)):
        raise InputError(f"{path} has a class in `names` that is not text.")
    labels = {int(number): label_of(name) for number, name in numbered}
    locations = {split: _locations(contents.get(split) or [], path.parent) for split in _SPLITS}
    return _Project(path, labels, "kpt_shape" in contents, locations)


def _label_parts(path: str) -> tuple[str, ...]:
    """The names in a path but for `images` and `labels`, in which an image's path differs from that of its labels."""
    parts = PurePosixPath(path.strip().replace("\\", "/")).parts
    return tuple(part for part in parts if part not in ("/", "..", "images", "labels"))


def _locations(entries: str | list[str], folder: Path) -> set[tuple[str, ...]]:
    """The folders, and the images in the text files, that the YAML file gives for a split."""
    locations = set()
    for entry in [entries] if isinstance(entries, str) else entries:
        if entry.endswith(".txt") and (folder / entry).is_file():
            lines = (folder / entry).read_text("utf-8-sig").splitlines()
            locations |= {_label_parts(os.path.splitext(line)[0]) for line in lines}
        else:
            locations.add(_label_parts(entry))
    return locations


def _split_of(path: Path, project: _Project) -> str | None:
    """The one split that lists a label file's image or its folder. `path` is absolute, and has no suffix."""
    parts = _label_parts(path.as_posix())
    endings = {whole[start:] for whole in (parts, parts[:-1]) for start in range(len(whole))}
    splits = [split for split, locations in project.locations.items() if not locations.isdisjoint(endings)]
    return splits[0] if len(splits) == 1 else None
