"""CSV, TSV and .xlsx files as Excel, pandas and people save them. Every cell stays text."""

import csv
import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from filtra_cli import text
from filtra_cli.errors import InputError, first_line, missing_extra
from filtra_cli.text import nfc

# Runs of high bytes, as other scripts have; bytes that Windows-1252 lacks; and pieces of UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """The rows that are not empty, all equally long. A header, and any title above it, are among them."""

    path: Path
    rows: list[Row]
    warnings: list[str]


def _text(path: Path, data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    if data.startswith((b"\xd0\xcf\x11\xe0", b"PAR1", b"\x1f\x8b")):
        raise InputError(f"{path} is an old workbook or an archive, not text. Save the table as CSV or .xlsx.")
    try:
        return data.decode(encoding) if encoding else text.decode(data), []
    except LookupError:
        raise InputError(f"data.encoding must name one, such as cp1251 or shift_jis, not '{encoding}'.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        fault = f"{path}, line {line}, is not {encoding or 'UTF-8'}"
        remedy = "Save it as CSV UTF-8, or name its code page, as in --set data.encoding=cp1251."
        if encoding or _NOT_WESTERN.search(data):
            raise InputError(f"{fault}. {remedy}") from error
        return data.decode("cp1252"), [f"{fault}, and is read as Windows-1252. If its letters come out wrong: {remedy}"]


def _cell(raw: str) -> str:
    cell = nfc(raw).replace("\xa0", " ").strip().strip("\ufeff\u200b\0")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell  # how Excel is kept off leading zeros


def _split(content: str, delimiter: str, path: Path) -> list[Row]:
    reader = csv.reader(io.StringIO(content, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [_cell(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Is a quotation mark left open?") from error
    return [row for row in rows if any(row.cells)]


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells above one, and how many rows have it."""
    return next(iter(Counter(len(row.cells) for row in rows if len(row.cells) > 1).most_common(1)), (0, 0))


def _workbook(path: Path, data: bytes) -> Table:
    """The first sheet that is shown and not empty, with what its formulas last gave."""
    try:
        import openpyxl

        with warnings.catch_warnings(action="ignore"):
            sheets = [
                sheet
                for sheet in openpyxl.load_workbook(io.BytesIO(data), data_only=True).worksheets
                if sheet.sheet_state == "visible"
            ]
    except ModuleNotFoundError as error:
        raise missing_extra(f"{path} is a workbook, which", error, "xlsx") from error
    except Exception as error:  # damage shows as many types of error
        raise InputError(f"{path} is no .xlsx workbook: {first_line(error)}. Save the table as CSV.") from error
    filled = {}
    for sheet in sheets:
        cells = ([_cell("" if value is None else str(value)) for value in values] for values in sheet.values)
        if rows := [Row(line, row) for line, row in enumerate(cells, 1) if any(row)]:
            filled[sheet.title] = rows
    if not filled:
        raise InputError(f"{path} is an empty workbook.")
    first, *others = filled
    return Table(path, filled[first], [f"Of the sheets in {path}, only '{first}' is read."] * bool(others))


def read_table(path: Path, encoding: str | None = None) -> Table:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the table {path}: {error.strerror}.") from error
    if data.startswith(b"PK\3\4"):
        return _workbook(path, data)
    content, messages = _text(path, data, encoding)
    content, candidates = content.rstrip("\x1a\0"), "\t;,|"
    if hint := re.match(r'"?sep=(.)"?[\r\n]', content):
        content, candidates = content[hint.end() - 1 :], hint[1]
    delimiter = max(candidates, key=lambda mark: _usual_width(_split(content[: 2**16], mark, path))[1])
    rows = _split(content, delimiter, path)
    width = _usual_width(rows)[0]
    if not width:
        raise InputError(f"{path} needs two columns, names and labels, parted by commas, semicolons or tabs.")
    first = next(row.line for row in rows if len(row.cells) == width)
    width = max(len(row.cells) for row in rows if row.line <= first)
    if long := next((row for row in rows if any(row.cells[width:])), None):
        raise InputError(f"{path}, line {long.line}, has too many cells. Quote any that holds a '{delimiter}'.")
    return Table(path, [Row(row.line, (row.cells + [""] * width)[:width]) for row in rows], messages)
