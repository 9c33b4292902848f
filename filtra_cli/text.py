"""Normalising names, and writing tables that spreadsheets open safely."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TextIO

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SIGNED_NUMBER = re.compile(r"[-+][0-9.]+(e[-+]?[0-9]+)?")


def escape_formula(cell: str) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, against CSV injection."""
    if cell.startswith(_FORMULA_STARTS) and not _SIGNED_NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def unescape_formula(cell: str) -> str:
    """The inverse of `escape_formula`. Any other leading apostrophe stays."""
    unquoted = cell.removeprefix("'")
    return unquoted if escape_formula(unquoted) == cell else cell


def write_csv(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow([escape_formula(cell) if isinstance(cell, str) else cell for cell in row])


def nfc(name: str) -> str:
    """Unicode's composed form. macOS stores accents separately, but a name must be the same class everywhere."""
    return unicodedata.normalize("NFC", name)
