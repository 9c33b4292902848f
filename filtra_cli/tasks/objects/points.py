"""A table that gives objects their angles or classes, with a row for a point on each."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.scenes import SceneSource
from filtra_cli.data.discovery.table import file_in
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.tables.columns import Columns
from filtra_cli.data.tables.names import Names
from filtra_cli.data.tables.points import Point, read_points
from filtra_cli.errors import InputError
from filtra_cli.io.images.raster import Box
from filtra_cli.io.tables.cells import read_table
from filtra_cli.messages import first_few
from filtra_cli.tasks.objects.measuring import centres
from filtra_cli.tasks.shared.angle_column import read_angles

_MAX_ROWS_NAMED = 8  # in one message


class Placement(NamedTuple):
    by_id: dict[int, Point]  # the point of each object that has one
    stray: list[Point]  # points on no object
    duplicate: list[Point]  # points on an object that has another one, nearer its centre


def read_point_table(
    path: Path, source: SceneSource, config: DataConfig, marks_objects: bool = False
) -> dict[str, list[Point]]:
    """The points of each image, by its key. The table's splits, groups and warnings are added to `source`.

    With `marks_objects` there are no masks, and the rows are the objects themselves.
    """
    table = read_table(path, config.encoding)
    keys = list(source.paths)
    names = Names([tuple(key.split("/")) for key in keys])
    columns = Columns(table, names, config)
    angles = read_angles(columns) if config.angle_column else {}
    point_by_line = read_points(columns, angles, marks_objects)
    if not point_by_line:
        wanted = "a dot or a box" if marks_objects else "an angle or a class"
        raise InputError(f"No row of {path} has {wanted}.")

    points: dict[str, list[Point]] = {}
    splits: dict[str, str] = {}
    orphans = []
    for row in columns.rows:
        index = file_in(row, columns)
        if index is None:
            orphans.append(f"'{row.cells[columns.name]}' (line {row.line})")
            continue
        key = keys[index]
        points.setdefault(key, [])
        if row.line in point_by_line:
            points[key].append(point_by_line[row.line])
        group = "" if columns.group is None else row.cells[columns.group]
        for value, value_by_key in ((columns.split_in(row), splits), (group, source.groups)):
            if value and value_by_key.setdefault(key, value) != value:
                raise InputError(f"{path}, line {row.line}: the rows of {key} differ in their split or group.")

    if splits:
        _move_to_splits(source, splits)
    source.skipped.pop(str(table.path), None)
    source.warnings += [*table.warnings, columns.describe(), *columns.warnings]
    if orphans:
        wanted = "image" if marks_objects else "image with a mask"
        source.warnings.append(f"{len(orphans):,} row(s) of {path} name no {wanted}: {first_few(orphans)}.")
    return points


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
