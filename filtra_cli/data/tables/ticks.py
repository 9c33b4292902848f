"""Several labels as a column of yes or no for each."""

import re
from collections import Counter
from typing import NamedTuple

from filtra_cli.data.tables.columns import Columns
from filtra_cli.errors import InputError
from filtra_cli.io.tables.numbers import BLANKS
from filtra_cli.messages import first_few

_ZEROS = r"([.,]0*)?(e[-+]?0+)?"  # as in 1.00E+00
_YES = re.compile(rf"\+?[1１]{_ZEROS}|true|yes|y|t|x|✓|✔|wahr|vrai|verdadero", re.IGNORECASE)
_NO = re.compile(rf"[-+]?[0０]{_ZEROS}|false|no|n|f|falsch|faux|falso", re.IGNORECASE)
_MINUS_ONE = re.compile(rf"[-−]1{_ZEROS}", re.IGNORECASE)
_MIN_ANSWERS = 0.8  # of a column's cells. Then its other cells are errors, and the column is not passed over


class Ticks(NamedTuple):
    """The labels in each line; the blank cells, as (line, column); and whether any cell says no."""

    sets: dict[int, set[str]]
    blank_cells: list[tuple[int, int]]
    spells_no: bool


def _is_answer(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_YES, _NO, _MINUS_ONE))


def holds_ticks(columns: Columns, column: int) -> bool:
    """Whether a column says yes or no. An empty one does."""
    counts = Counter(cell for cell in columns.cells(column).values() if cell.lower() not in BLANKS)
    answers = sum(count for cell, count in counts.items() if _is_answer(cell))
    return answers >= _MIN_ANSWERS * counts.total()


def read_ticks(columns: Columns) -> Ticks:
    """Read the target columns. -1 means no only where nothing else does, since beside 0 it often means unsure."""
    names = [columns.header[column] for column in columns.targets]
    repeated = [name for name, count in Counter(names).items() if count > 1 or not name]
    if repeated:
        raise InputError(f"Each column of labels in {columns.path} needs a heading of its own, unlike '{repeated[0]}'.")
    distinct_cells = {row.cells[column] for row in columns.rows for column in columns.targets}
    yes = set(filter(_YES.fullmatch, distinct_cells))
    no = set(filter(_NO.fullmatch, distinct_cells)) or set(filter(_MINUS_ONE.fullmatch, distinct_cells))

    sets: dict[int, set[str]] = {row.line: set() for row in columns.rows}
    blank_cells = []
    for row in columns.rows:
        for column, name in zip(columns.targets, names, strict=True):
            cell = row.cells[column]
            if cell in yes:
                sets[row.line].add(name)
            elif cell.lower() in BLANKS:
                blank_cells.append((row.line, column))
            elif cell not in no:
                raise InputError(f"{columns.where(row.line, column)}: '{cell}' is neither yes (1) nor no (0).")
    used_names = set().union(*sets.values())
    if unused := [f"'{name}'" for name in names if name not in used_names]:
        columns.warnings.append(f"No row has the label {first_few(unused)}, which is left out.")
    return Ticks(sets, blank_cells, bool(no))
