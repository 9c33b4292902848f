"""objects.csv: a row for each object in the label images of its folder."""

import csv
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from filtra_cli import files, text
from filtra_cli.errors import InputError
from filtra_cli.io.images.geometry import Geometry
from filtra_cli.tasks.base import Row

_FIRST = ["path", "mask", "id", "x", "y", "area", "probability"]


def in_units(geometry: Geometry) -> Callable[[float, float, int], Row]:
    """What gives an object's place and area in the unit of its image's pixel size, and its place on the map."""
    size, matrix = geometry.size, geometry.to_map

    def convert(x: float, y: float, area: int) -> Row:
        row: Row = {}
        if size:
            row |= {"x_physical": x * size[0], "y_physical": y * size[1]}
            row |= {"area_physical": area * size[0] * size[1], "unit": size[2]}
        if matrix is not None:
            row["map_x"], row["map_y"] = (matrix @ (x, y, 1)).tolist()
        return row

    return convert


def _earlier(path: Path) -> list[Row]:
    if not os.path.lexists(path):
        return []
    try:
        with open(path, newline="", encoding="utf-8-sig", errors="surrogateescape") as file:
            rows = list(reader := csv.DictReader(file))
            if list(reader.fieldnames or ())[: len(_FIRST)] == _FIRST and all(None not in row for row in rows):
                return rows
    except (OSError, csv.Error):
        pass
    raise InputError(f"{path} is there already, and filtra did not write it. Choose another --out.")


def recorded(rows: Iterator[Row], path: Path) -> Iterator[Row]:
    """Pass on the rows of `predict`, and write the table however that ends. Rows of other label images stay in it."""
    earlier, new = _earlier(path), dict[str, list[Row]]()
    try:
        for row in rows:
            names = {"path": row["path"], "mask": Path(row["mask"]).relative_to(path.parent).as_posix()}
            new[text.no_formula(names["mask"])] = [names | found for found in row["objects"]]
            yield row
    finally:
        if new:
            kept = [row for row in earlier if row["mask"] not in new]
            there = {name: (path.parent / name.removeprefix("'")).exists() for name in {row["mask"] for row in kept}}
            table = [row for row in kept if there[row["mask"]]] + [row for found in new.values() for row in found]
            header = list(dict.fromkeys([*_FIRST, *(key for row in table for key in row)]))
            with (
                files.replacing(files.prepare_output(path)) as staged,
                open(staged, "w", newline="", encoding="utf-8", errors="surrogateescape") as file,
            ):
                text.write_csv(file, header, ([row.get(key, "") for key in header] for row in table))
