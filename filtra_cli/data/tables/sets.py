"""Several labels in a table's row: a column of yes or no for each, or columns that list them."""

import re
from collections import Counter

from filtra_cli.data.tables.columns import Columns
from filtra_cli.errors import InputError
from filtra_cli.io.tables.numbers import BLANKS
from filtra_cli.messages import first_few

_YES = re.compile(r"\+?[1１]([.,]0*)?(e[-+]?0+)?|true|yes|y|t|x|✓|✔|wahr|vrai|verdadero", re.I)
_NO = re.compile(r"[-+]?[0０]([.,]0*)?(e[-+]?0+)?|false|no|n|f|falsch|faux|falso", re.I)
_MINUS_ONE = re.compile(r"[-−]1([.,]0*)?(e[-+]?0+)?", re.I)
_NUMBERED = re.compile(r"(label|tag|class|category)[\W_]*[0-9]+", re.I)
_QUOTED = re.compile(r"""'([^']*)'|"([^"]*)\"""")


def _answers(columns: Columns, column: int) -> bool:
    """Whether most of a column says yes or no. The rest of it is then in error, not the column another thing."""
    cells = [cell for cell in columns.cells(column).values() if cell.lower() not in BLANKS]
    return sum(any(word.fullmatch(cell) for word in (_YES, _NO, _MINUS_ONE)) for cell in cells) >= 0.8 * len(cells)


def _by_column(columns: Columns, chosen: list[int]) -> dict[int, set[str]]:
    sets, cells = {row.line: set[str]() for row in columns.rows}, {column: columns.cells(column) for column in chosen}
    spelled_out = any(_NO.fullmatch(cell) for column in chosen for cell in cells[column].values())
    names, blanks = [columns.header[column] for column in chosen], []
    if repeated := [name for name, count in Counter(names).items() if count > 1 or not name]:
        raise InputError(f"Each column of labels in {columns.path} needs a heading of its own, unlike '{repeated[0]}'.")
    for column, name in zip(chosen, names, strict=True):
        for line, found in sets.items():
            cell = cells[column].get(line, "")
            if _YES.fullmatch(cell):
                found.add(name)
            elif cell.lower() in BLANKS:
                blanks += [columns.where(line, column)] * spelled_out
            elif not (_NO if spelled_out else _MINUS_ONE).fullmatch(cell):
                raise InputError(f"{columns.where(line, column)}: '{cell}' is neither yes (1) nor no (0).")
    if blanks:
        columns.warnings.append(f"{len(blanks):,} empty cell(s) are taken as no, the first at {blanks[0]}.")
    if unused := [f"'{name}'" for name in names if not any(name in found for found in sets.values())]:
        columns.warnings.append(f"No row has the label {first_few(unused)}, which is left out.")
    return sets


def _separator(columns: Columns, cells: list[str]) -> str | None:
    """Spaces part the labels only where nothing else gives an image several: no other mark, column or row."""
    if columns.config.separator:
        return {"space": " ", "none": None}.get(columns.config.separator.lower(), columns.config.separator)
    marks = [mark for mark in "|;," if any(mark in cell for cell in cells)] or ["\n"] * ("\n" in "".join(cells))
    rows = {(row.cells[columns.name], *(row.cells[column] for column in columns.targets)) for row in columns.rows}
    several = len(columns.targets) > 1 or len({row[0] for row in rows}) < len(rows)
    marks = marks or [mark for mark in "+ " if not several and any(mark in cell for cell in cells)]
    if len(marks) > 1 or marks in ([" "], ["+"]):
        columns.warnings.append(f"Labels are parted at each {marks[0]!r}. data.separator names another mark, or none.")
    return marks[0] if marks else None


def _listed(columns: Columns) -> dict[int, set[str]]:
    """A cell may also be a list as Python, JSON, NumPy or Label Studio print one."""
    sets, bare = {row.line: set[str]() for row in columns.rows}, []
    for column in columns.targets:
        for line, cell in columns.cells(column).items():
            cell = re.sub(r'^\{\s*"choices"\s*:\s*(.*)\}$', r"\1", cell)
            inside = re.fullmatch(r"\[(.*)\]|\((.*)\)|\{(.*)\}|set\(\)", cell, re.S)
            if inside is None and cell.startswith(("['", '["')):
                raise InputError(f"{columns.where(line, column)}: the list {cell} is not closed.")
            cell = cell if inside is None else "".join(filter(None, inside.groups()))
            if inside is not None and (quoted := _QUOTED.findall(cell)):
                sets[line].update(map("".join, quoted))
            elif cell.lower() not in BLANKS:
                bare.append((line, cell))
    mark = _separator(columns, [cell for _, cell in bare])
    for line, cell in bare:
        sets[line].update(
            re.sub(r"^([0-9]+)\.0$", r"\1", name.strip())
            for name in (cell.replace("\n", mark).split(mark) if mark else [cell])
        )
    return {line: names - {""} for line, names in sets.items()}


def read_sets(columns: Columns) -> dict[int, set[str]]:
    """The labels in each line."""
    config = columns.config
    if config.target or (columns.targets and not _answers(columns, columns.targets[0])):
        ticked = columns.targets if all(_answers(columns, column) for column in columns.targets) else []
    else:
        ticked = [
            column
            for column in columns.others
            if _answers(columns, column) and (columns.header[column] or columns.cells(column))
        ]
        numbered = [column for column in columns.others if _NUMBERED.fullmatch(columns.header[column])]
        ticked = [] if set(numbered) - set(ticked) else ticked
        columns.targets = ticked or numbered
        columns.group = None if columns.group in ticked else columns.group
        if not columns.targets:
            listed = first_few(columns.header, 12)
            raise InputError(
                f"No column of {columns.path} has 0 and 1. Say with --target which lists the labels: {listed}."
            )
        if rest := [
            f"'{columns.header[c]}'"
            for c in columns.others
            if c not in (*columns.targets, columns.group) and columns.cells(c)
        ]:
            columns.warnings.append(f"The column(s) {first_few(rest)} do not hold 0 and 1, and are not used.")
    return _by_column(columns, ticked) if ticked else _listed(columns)
