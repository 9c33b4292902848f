"""objects.csv: a row for each object in the label images of its folder."""

import csv
import os
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from filtra_cli import files, text
from filtra_cli.errors import InputError
from filtra_cli.io.images.geometry import Geometry
from filtra_cli.tasks.info import Row

_FIRST_COLUMNS = ["path", "mask", "id", "x", "y", "area", "probability"]  # by which we also know the table as ours


def physical_columns(x: float, y: float, area: int, geometry: Geometry) -> Row:
    """An object's place and area in the unit of the pixel size, and its place on the map, if the image has those."""
    row: Row = {}
    if geometry.size:
        pixel_width, pixel_height, unit = geometry.size
        row["x_physical"] = x * pixel_width
        row["y_physical"] = y * pixel_height
        row["area_physical"] = area * pixel_width * pixel_height
        row["unit"] = unit
    if geometry.to_map is not None:
        row["map_x"], row["map_y"] = (geometry.to_map @ (x, y, 1)).tolist()
    return row


def recorded(predictions: Iterator[Row], path: Path) -> Iterator[Row]:
    """Pass on the rows of `predict`, and write their objects to the table, even if it is interrupted.

    The table keeps its rows of other label images, as long as those are still in its folder.
    """
    earlier_rows = _read(path)
    new_rows: dict[str, list[Row]] = {}  # by the `mask` cell, as it is written
    try:
        for prediction in predictions:
            mask = Path(prediction["mask"]).relative_to(path.parent).as_posix()
            origin = {"path": prediction["path"], "mask": mask}
            new_rows[text.escape_formula(mask)] = [origin | row for row in prediction["objects"]]
            yield prediction
    finally:
        if new_rows:
            other_masks = {row["mask"] for row in earlier_rows} - new_rows.keys()
            kept_masks = {cell for cell in other_masks if _mask_path(cell, path.parent).exists()}
            kept_rows = [row for row in earlier_rows if row["mask"] in kept_masks]
            _write(path, [*kept_rows, *chain.from_iterable(new_rows.values())])


def _mask_path(cell: str, folder: Path) -> Path:
    return folder / cell.removeprefix("'")  # the quote keeps a spreadsheet from taking a name for a formula


def _read(path: Path) -> list[Row]:
    """The rows that an earlier call wrote. Refuses a file that is not our table."""
    if not os.path.lexists(path):
        return []
    not_ours = InputError(f"{path} is there already, and filtra did not write it. Choose another --out.")
    try:
        with open(path, newline="", encoding="utf-8-sig", errors="surrogateescape") as file:
            reader = csv.DictReader(file)
            header = list(reader.fieldnames or ())
            rows = list(reader)
    except (OSError, csv.Error):
        raise not_ours from None
    has_extra_cells = any(None in row for row in rows)  # the key under which DictReader puts them
    if header[: len(_FIRST_COLUMNS)] != _FIRST_COLUMNS or has_extra_cells:
        raise not_ours
    return rows


def _write(path: Path, rows: list[Row]) -> None:
    header = list(dict.fromkeys(chain(_FIRST_COLUMNS, *rows)))
    cells = ([row.get(key, "") for key in header] for row in rows)
    with (
        files.replacing(files.prepare_output(path)) as staged,
        open(staged, "w", newline="", encoding="utf-8", errors="surrogateescape") as file,
    ):
        text.write_csv(file, header, cells)
