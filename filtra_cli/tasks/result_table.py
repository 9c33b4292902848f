"""objects.csv: a row for each object in the label images of its folder."""

import csv
from collections.abc import Mapping
from itertools import chain
from pathlib import Path

from filtra_cli import text
from filtra_cli.tasks.info import Row

_FIRST_COLUMNS = ["path", "mask", "id", "x", "y", "area", "probability"]


def write_merged(destination: Path, table: Path, rows_by_mask: Mapping[str, list[Row]]) -> None:
    """Write to `destination` what `table` becomes with the rows of these label images.

    Its rows of other label images stay, as long as those are still there. A key is a path from the table's folder.
    """
    earlier_rows = _read(table)
    other_masks = {row["mask"] for row in earlier_rows} - set(map(text.escape_formula, rows_by_mask))
    kept_masks = {cell for cell in other_masks if (table.parent / text.unescape_formula(cell)).exists()}
    rows = [row for row in earlier_rows if row["mask"] in kept_masks]
    rows += chain.from_iterable(rows_by_mask.values())

    header = list(dict.fromkeys(chain(_FIRST_COLUMNS, *rows)))
    with open(destination, "w", newline="", encoding="utf-8", errors="surrogateescape") as file:
        text.write_csv(file, header, ([row.get(key, "") for key in header] for row in rows))


def _read(path: Path) -> list[Row]:
    """The rows of our table. There are none if the file is another one, which only `--overwrite` lets us get to."""
    try:
        with open(path, newline="", encoding="utf-8-sig", errors="surrogateescape") as file:
            reader = csv.DictReader(file, restval="")
            header = list(reader.fieldnames or ())
            rows = list(reader)
    except (FileNotFoundError, csv.Error):
        return []
    has_extra_cells = any(None in row for row in rows)  # the key under which DictReader puts them
    if header[: len(_FIRST_COLUMNS)] != _FIRST_COLUMNS or has_extra_cells:
        return []
    return rows
