"""The manifest: a row for each sample, with its files, label, group and split. Every layout is read into one.

It can be written as a table and read back, which gives any odd layout a way in. Imports no torch.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from filtra_cli import text
from filtra_cli.data.split_names import SPLIT_NAMES
from filtra_cli.errors import InputError
from filtra_cli.io.tables.cells import Row, Table, read_table
from filtra_cli.messages import first_few

Parts = tuple[str, ...]  # a file's path below the data's root

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_FILE_SEPARATOR = "|"  # between several files in one cell. Windows allows it in no name
_CLASS_MASK = "mask:"  # and a class's name: the heading of a column of that class's masks
OWN_COLUMNS = ("image", "mask", "group", "split")  # any other may hold labels


class Sample(NamedTuple):
    """A row of the manifest.

    Attributes:
        label: The label of the whole image, in the task's own form.
        split: The split that the data itself declares, if any.
        group: Such as a patient. A group's images stay in one split.
        label_files: The image's masks, or the files of its shapes.
        label_classes: If each class has a mask of its own, the class of each of `label_files`.
        channel_files: Further files that hold more channels of the image.
    """

    image: Parts
    label: Any = ""
    split: str | None = None
    group: str | None = None
    label_files: tuple[Parts, ...] = ()
    channel_files: tuple[Parts, ...] = ()
    label_classes: tuple[str, ...] = ()


class ManifestFile(NamedTuple):
    """A manifest as it was read. `table` starts at its header, and the `samples`, by line, have no labels yet."""

    table: Table
    samples: dict[int, Sample]


def is_manifest(path: Path) -> bool:
    """Whether `--data` names a table."""
    return path.suffix.lower() in _SUFFIXES and path.is_file()


def _headings(row: Row) -> list[str]:
    """The headings, with those of our own columns in lower case."""
    headings = [cell.removeprefix("#").strip() for cell in row.cells]
    return [heading.lower() if heading.lower() in OWN_COLUMNS else heading for heading in headings]


def _has_masks(headings: Sequence[str]) -> bool:
    return any(heading == "mask" or heading.startswith(_CLASS_MASK) for heading in headings)


def _from_header(table: Table) -> Table:
    """The table from its header on. Joined tables repeat that, and the repeats are dropped."""
    for index, row in enumerate(table.rows):
        if "image" in _headings(row):
            rows = [later for later in table.rows[index + 1 :] if later.cells != row.cells]
            return Table(table.path, [Row(row.line, _headings(row)), *rows], table.warnings)
    raise InputError(
        f"{table.path} is no manifest, as it has no column 'image'. Give the folder of images with --data, and a "
        "table of their labels with --labels."
    )


def _headings_of(path: Path) -> list[str]:
    """A manifest's headings, or none if the path is no manifest. One that cannot be read is reported later."""
    if not is_manifest(path):
        return []
    try:
        return _from_header(read_table(path)).rows[0].cells
    except InputError:
        return []


def lists_masks(path: Path) -> bool:
    """Whether a path is a manifest of images with masks or shapes."""
    return _has_masks(_headings_of(path))


def lists_labels(path: Path) -> bool:
    """Whether a path is a manifest with a label for each image."""
    headings = _headings_of(path)
    return not _has_masks(headings) and any(heading not in ("", *OWN_COLUMNS) for heading in headings)


def _files_in(cell: str, folder: Path, where: str) -> tuple[Parts, ...]:
    """The files that a cell lists, relative to the manifest's folder. All must exist."""
    if not cell:
        return ()
    names = [cell] if os.path.lexists(os.path.join(folder, cell)) else cell.split(_FILE_SEPARATOR)
    files = []
    for name in names:
        path = name.strip()
        if not os.path.lexists(os.path.join(folder, path)):
            path = path.replace("\\", "/")  # written on Windows
        if not os.path.lexists(os.path.join(folder, path)):
            raise InputError(
                f"{where}: there is no file '{name}'. Paths in a manifest start from its own folder, {folder}. "
                "For a table of bare names, give the folder with --data and the table with --labels."
            )
        if os.path.isabs(path):
            path = os.path.relpath(path, os.path.realpath(folder))
        files.append(tuple(os.path.normpath(path).split(os.sep)))
    return tuple(files)


def _sample_in(cells: dict[str, str], folder: Path, where: str) -> Sample:
    images = _files_in(cells["image"], folder, where)
    if not images:
        raise InputError(f"{where} names no image.")
    split = cells.get("split", "")
    if split and split.lower() not in SPLIT_NAMES:
        raise InputError(f"{where}: the split is train, val, test or empty, not '{split}'.")
    masks = _files_in(cells.get("mask", ""), folder, where)
    class_masks = [
        (heading.removeprefix(_CLASS_MASK).strip(), parts)
        for heading, cell in cells.items()
        if heading.startswith(_CLASS_MASK)
        for parts in _files_in(cell, folder, where)
    ]
    if masks and class_masks:
        raise InputError(f"{where} has both a mask and a mask for a class. Keep one kind.")
    return Sample(
        image=images[0],
        split=SPLIT_NAMES.get(split.lower()),
        group=cells.get("group") or None,
        label_files=masks or tuple(parts for _, parts in class_masks),
        channel_files=images[1:],
        label_classes=tuple(name for name, _ in class_masks),
    )


def read(path: Path, encoding: str | None = None) -> ManifestFile:
    """Read a manifest. Nothing is inferred: columns go by their headings, and paths are exact."""
    table = _from_header(read_table(path, encoding))
    header, *rows = table.rows
    headings = header.cells
    repeated = [f"'{heading}'" for heading in OWN_COLUMNS if headings.count(heading) > 1]
    if repeated:
        raise InputError(f"{path} has two columns called {first_few(repeated)}. Rename one.")
    samples = {}
    first_by_image: dict[Parts, Sample] = {}
    for row in rows:
        where = f"{path}, line {row.line}"
        sample = _sample_in(dict(zip(headings, row.cells, strict=True)), path.parent, where)
        if first_by_image.setdefault(sample.image, sample) != sample:
            raise InputError(f"{where} gives its image another split, group or mask than an earlier line does.")
        samples[row.line] = sample
    if not samples:
        raise InputError(f"{path} lists no images.")
    return ManifestFile(table, samples)


def _cell_of(files: Sequence[Parts], root: Path, folder: str) -> str:
    """Files below `root`, as a manifest in `folder` lists them."""
    paths = [os.path.relpath(os.path.join(root, *parts), folder).replace(os.sep, "/") for parts in files]
    cell = _FILE_SEPARATOR.join(paths)
    return cell if text.escape_formula(cell) == cell else f"./{cell}"


def _masks_by_heading(sample: Sample) -> dict[str, list[Parts]]:
    if not sample.label_classes:
        return {"mask": list(sample.label_files)}
    masks: dict[str, list[Parts]] = {}
    for name, parts in zip(sample.label_classes, sample.label_files, strict=True):
        masks.setdefault(_CLASS_MASK + name, []).append(parts)
    return masks


def write(file: Path, folder: Path, samples: Sequence[Sample], root: Path, label_heading: str | None) -> None:
    """Write samples, whose labels are text, as a manifest that is to lie in `folder`.

    Without a `label_heading` it has their masks in place of their labels.
    """
    real_folder = os.path.realpath(folder)
    real_root = root.resolve()
    mask_headings = sorted({heading for sample in samples for heading in _masks_by_heading(sample)})
    rows = []
    for sample in samples:
        image = _cell_of([sample.image, *sample.channel_files], real_root, real_folder)
        if label_heading:
            labels = [sample.label]
        else:
            masks = _masks_by_heading(sample)
            labels = [_cell_of(masks.get(heading, []), real_root, real_folder) for heading in mask_headings]
        rows.append([image, *labels, sample.group or "", sample.split or ""])
    label_headings = [label_heading] if label_heading else mask_headings
    with file.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        text.write_csv(stream, ["image", *label_headings, "group", "split"], rows)
