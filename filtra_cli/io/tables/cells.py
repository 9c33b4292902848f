"""CSV, TSV and .xlsx files as Excel, pandas and people save them. Every cell stays text."""

import csv
import io
import json
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, final

from filtra_cli.errors import InputError, first_line, missing_extra
from filtra_cli.text import nfc

_XLSX_SIGNATURE = b"PK\3\4"
_BINARY_SIGNATURES = (b"\xd0\xcf\x11\xe0", b"PAR1", b"\x1f\x8b")  # .xls, Parquet and gzip
_DELIMITERS = "\t;,|"  # a tie goes to the first
_DELIMITER_LINE = re.compile(r'"?sep=(.)"?(?=[\r\n])')  # Excel's way to declare the delimiter
_SAMPLE_CHARACTERS = 2**16  # enough to find the delimiter
_INVISIBLE_CHARACTERS = "\ufeff\u200b\0"
# What a failed formula shows, in a workbook and in a CSV file saved from it. Such a cell has no value.
_EXCEL_ERRORS = {"#N/A", "#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!"}
_END_OF_FILE_PADDING = "\x1a\0"


class Row(NamedTuple):
    line: int  # in the file, from 1
    cells: list[str]


@final
@dataclass(frozen=True)
class Table:
    """The rows that are not empty, all equally long. A header, and any title above it, are among them."""

    path: Path
    rows: list[Row]
    warnings: list[str]


def read_table(path: Path, encoding: str | None = None) -> Table:
    """Read a workbook or delimited text, whatever its suffix."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the table {path}: {error.strerror}.") from error
    if data.startswith(_XLSX_SIGNATURE):
        return _read_workbook(path, data)
    if data.startswith(_BINARY_SIGNATURES):
        raise InputError(f"{path} is an old workbook or an archive, not text. Save the table as CSV or .xlsx.")
    return Table(path, _read_delimited(_decode(path, data, encoding), path), [])


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    try:
        return data.decode(encoding or json.detect_encoding(data))  # which tells UTF-8 from UTF-16
    except LookupError:
        raise InputError(f"data.encoding must name one, such as cp1251 or shift_jis, not '{encoding}'.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}, is not {encoding or 'UTF-8'}. Save it as CSV UTF-8, or name its code page, as in "
            "--set data.encoding=cp1252 for Western European Windows."
        ) from error


def _clean(cell: str) -> str:
    cell = nfc(cell).replace("\xa0", " ").strip().strip(_INVISIBLE_CHARACTERS)
    if cell.startswith('="') and cell.endswith('"'):  # how exports keep Excel from dropping leading zeros
        return cell[2:-1]
    if cell in _EXCEL_ERRORS:
        return ""
    return cell


def _parse(content: str, delimiter: str, path: Path) -> list[Row]:
    reader = csv.reader(io.StringIO(content, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Is a quotation mark left open?") from error
    return [row for row in rows if any(row.cells)]


def _width_counts(rows: list[Row]) -> Counter[int]:
    """How many rows have each number of cells, above one."""
    return Counter(len(row.cells) for row in rows if len(row.cells) > 1)


def _find_delimiter(content: str, path: Path) -> str:
    """The delimiter that gives the most rows an equal width."""

    def rows_of_equal_width(delimiter: str) -> int:
        rows = _parse(content[:_SAMPLE_CHARACTERS], delimiter, path)
        return max(_width_counts(rows).values(), default=0)

    return max(_DELIMITERS, key=rows_of_equal_width)


def _read_delimited(content: str, path: Path) -> list[Row]:
    content = content.rstrip(_END_OF_FILE_PADDING)
    declaration = _DELIMITER_LINE.match(content)
    if declaration:
        delimiter = declaration[1]
        content = content[declaration.end() :]
    else:
        delimiter = _find_delimiter(content, path)
    rows = _parse(content, delimiter, path)

    width_counts = _width_counts(rows)
    if not width_counts:
        raise InputError(f"{path} needs two columns, names and labels, parted by commas, semicolons or tabs.")
    # The header may be wider than the usual row. It is at or above the first of those.
    [(usual_width, _)] = width_counts.most_common(1)
    first_usual_line = next(row.line for row in rows if len(row.cells) == usual_width)
    width = max(len(row.cells) for row in rows if row.line <= first_usual_line)

    padded_rows = []
    for line, cells in rows:
        if any(cells[width:]):
            raise InputError(f"{path}, line {line}, has too many cells. Quote any that holds a '{delimiter}'.")
        padding = [""] * (width - len(cells))
        padded_rows.append(Row(line, cells[:width] + padding))
    return padded_rows


def _cell_text(cell: Any) -> str:
    return "" if cell.value is None else _clean(str(cell.value))


def _sheet_rows(sheet: Any) -> list[Row]:
    rows = [Row(line, [_cell_text(cell) for cell in cells]) for line, cells in enumerate(sheet.rows, 1)]
    return [row for row in rows if any(row.cells)]


def _read_workbook(path: Path, data: bytes) -> Table:
    """The first sheet that is visible and not empty, with the results that its formulas last had."""
    try:
        import openpyxl
    except ModuleNotFoundError as error:
        raise missing_extra(f"{path} is a workbook, which", error, "xlsx") from error
    try:
        with warnings.catch_warnings(action="ignore"):
            workbook = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
    except Exception as error:  # damage shows as many types of error
        raise InputError(f"{path} is no .xlsx workbook: {first_line(error)}. Save the table as CSV.") from error

    rows_by_title = {sheet.title: _sheet_rows(sheet) for sheet in workbook.worksheets if sheet.sheet_state == "visible"}
    titles = [title for title, rows in rows_by_title.items() if rows]
    if not titles:
        raise InputError(f"{path} is an empty workbook.")
    table = Table(path, rows_by_title[titles[0]], [])
    if len(titles) > 1:
        table.warnings.append(f"Of the sheets in {path}, only '{titles[0]}' is read.")
    return table
