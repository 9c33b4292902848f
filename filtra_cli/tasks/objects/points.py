"""A table with a row for each object: a point on it or a box around it, and perhaps its angle or class."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.grouping import Candidate, with_groups
from filtra_cli.data.discovery.manifest import Parts, Sample
from filtra_cli.data.discovery.scenes import SceneSource
from filtra_cli.data.discovery.table import match_rows
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.tables.columns import Columns
from filtra_cli.data.tables.names import Names
from filtra_cli.data.tables.points import Point, read_points
from filtra_cli.errors import InputError
from filtra_cli.io.images.raster import Box
from filtra_cli.io.tables.cells import Row, read_table
from filtra_cli.messages import first_few
from filtra_cli.tasks.objects.measuring import centres
from filtra_cli.tasks.shared.angle_column import read_angles

_MAX_ROWS_NAMED = 8  # in one message


class Placement(NamedTuple):
    by_id: dict[int, Point]  # the point of each object that has one
    stray: list[Point]  # points on no object
    duplicate: list[Point]  # points on an object that has another one, nearer its centre


class PointTable(NamedTuple):
    """Each of the first three has an entry for each image that a row names, in the same order."""

    samples: list[Sample]  # with the split and the group that the table gives
    points: list[list[Point]]
    candidates: list[Candidate]  # the other columns that describe whole images, and so may identify groups
    warnings: list[str]


def _split_and_group(row: Row, columns: Columns) -> tuple[str | None, str | None]:
    group = None if columns.group is None else row.cells[columns.group]
    return columns.split_in(row), group or None


def _sample_of(image: Parts, rows: list[Row], columns: Columns) -> Sample:
    """The image with the split and the group that its rows agree on. A row may leave them empty."""
    split = group = None
    for row in rows:
        row_split, row_group = _split_and_group(row, columns)
        split = split or row_split
        group = group or row_group
        if row_split not in (None, split) or row_group not in (None, group):
            raise InputError(
                f"{columns.path}, line {row.line}: the rows of {'/'.join(image)} differ in their split or group."
            )
    return Sample(image, split=split, group=group)


def _group_candidates(rows_of_images: list[list[Row]], columns: Columns) -> list[Candidate]:
    candidates = []
    for column in columns.unused():
        values = [{row.cells[column] for row in rows} for rows in rows_of_images]
        if all(len(distinct) == 1 for distinct in values):
            candidates.append(Candidate(f"the column '{columns.header[column]}'", [value for (value,) in values]))
    return candidates


def read_point_table(path: Path, images: list[Parts], config: DataConfig, marks_objects: bool = False) -> PointTable:
    """With `marks_objects` there are no masks, and the rows are the objects themselves."""
    table = read_table(path, config.encoding)
    columns = Columns(table, Names(images), config)
    angles = read_angles(columns) if config.angle_column else {}
    point_by_line = read_points(columns, angles, marks_objects)
    if not point_by_line:
        wanted = "a dot or a box" if marks_objects else "an angle or a class"
        raise InputError(f"No row of {path} has {wanted}.")

    rows_by_image = match_rows(columns, "image" if marks_objects else "image with a mask")
    named = [image for image in images if image in rows_by_image]
    rows_of_images = [rows_by_image[image] for image in named]
    return PointTable(
        samples=[_sample_of(image, rows_by_image[image], columns) for image in named],
        points=[[point_by_line[row.line] for row in rows if row.line in point_by_line] for rows in rows_of_images],
        candidates=_group_candidates(rows_of_images, columns),
        warnings=[*table.warnings, columns.describe(), *columns.warnings],
    )


def points_beside_masks(path: Path, source: SceneSource) -> dict[str, list[Point]]:
    """The points of each image, by its key. The table's splits, groups and warnings are added to `source`."""
    table = read_point_table(path, [tuple(key.split("/")) for key in source.paths], source.config)
    source.skipped.pop(str(path), None)
    source.warnings += table.warnings
    samples = table.samples
    source.names_groups |= any(sample.group for sample in samples)
    has_groups = source.config.group_column or source.names_groups
    if table.candidates and not has_groups and not source.config.literal:
        by_path = Candidate("their paths", [source.groups.get("/".join(sample.image), "") for sample in samples])
        samples = with_groups(samples, [*table.candidates, by_path], source.warnings)

    by_key = {"/".join(sample.image): sample for sample in samples}
    source.groups |= {key: sample.group for key, sample in by_key.items() if sample.group}
    splits = {key: sample.split for key, sample in by_key.items() if sample.split}
    if splits:
        _move_to_splits(source, splits)
    return dict(zip(by_key, table.points, strict=True))


def _move_to_splits(source: SceneSource, splits: dict[str, str]) -> None:
    """Images that `splits` does not name stay in the split where they are."""
    parts: dict[str, dict[str, str]] = {split: {} for split in SPLITS}
    for split in SPLITS:
        for key in source.part(split):
            parts[splits.get(key, split)][key] = ""
    source.parts = parts


def points_within(points: Sequence[Point], box: Box) -> list[Point]:
    """The points in the box, measured from its own corner."""
    return [
        point._replace(x=point.x - box.left, y=point.y - box.top)
        for point in points
        if box.left <= point.x < box.right and box.top <= point.y < box.bottom
    ]


def _id_at(point: Point, ids: np.ndarray) -> int:
    """0 outside the image. A point right on its bottom or right edge counts as on the last pixel."""
    height, width = ids.shape
    if not (0 <= point.y <= height and 0 <= point.x <= width):
        return 0
    return int(ids[min(int(point.y), height - 1), min(int(point.x), width - 1)])


def place(points: Sequence[Point], ids: np.ndarray) -> Placement:
    """Give each point to the object of the label image that it lies on."""
    placement = Placement({}, [], [])
    if not points:
        return placement
    centroids = centres(ids, max(0, ids.max())).T
    for point in points:
        object_id = _id_at(point, ids)
        if object_id <= 0:
            placement.stray.append(point)
            continue
        rival = placement.by_id.get(object_id)
        centroid = centroids[object_id]
        if rival is None:
            placement.by_id[object_id] = point
        elif math.dist((point.x, point.y), centroid) < math.dist((rival.x, rival.y), centroid):
            placement.by_id[object_id] = point
            placement.duplicate.append(rival)
        else:
            placement.duplicate.append(point)
    return placement


def unused_row_warnings(points: list[Point], placements: list[Placement], table_name: str | None) -> list[str]:
    """Warnings for the rows that label no object. If over half lie on none, the coordinates are refused.

    `points` are all those of the table, with their coordinates as it gives them.
    """
    by_line = {point.line: point for point in points}
    stray = [by_line[point.line] for placement in placements for point in placement.stray]
    duplicate = [by_line[point.line] for placement in placements for point in placement.duplicate]
    if 2 * len(stray) > len(points):
        raise InputError(
            f"{len(stray):,} of the {len(points):,} rows of {table_name} lie on no object: {_lines(stray)}. x and y "
            "count pixels from the image's top left corner, to the right and down."
        )
    faults = {"lie on no object": stray, "lie on an object that has another row, nearer its centre": duplicate}
    return [
        f"{len(unused):,} row(s) of {table_name} {fault}, and are not used: {_lines(unused)}."
        for fault, unused in faults.items()
        if unused
    ]


def _lines(points: list[Point]) -> str:
    return first_few([f"line {point.line} (x {point.x:g}, y {point.y:g})" for point in sorted(points)], _MAX_ROWS_NAMED)
