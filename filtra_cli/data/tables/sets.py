"""Several labels in a table's row: which columns have them, and what a blank row means."""

import re

from filtra_cli.data.tables.columns import Columns
from filtra_cli.data.tables.lists import read_lists
from filtra_cli.data.tables.spelling import usual_spellings
from filtra_cli.data.tables.ticks import holds_ticks, read_ticks
from filtra_cli.errors import InputError
from filtra_cli.io.tables.numbers import BLANKS
from filtra_cli.messages import first_few

_NUMBERED_HEADING = re.compile(r"(label|tag|class|category)[\W_]*[0-9]+", re.IGNORECASE)
_UNKNOWN = BLANKS - {"none", "-"}  # those two say that an image has no label
_MIN_BLANK_TAIL = 3  # blank rows at a table's end, and nowhere else, from which on that is no chance


def _choose_columns(columns: Columns) -> None:
    """Take as targets all columns of ticks; or else those called `label1`, `label2` and so on."""
    is_filled = {column: bool(columns.cells(column)) for column in columns.others}
    named_or_filled = [column for column in columns.others if columns.header[column] or is_filled[column]]
    ticked = [column for column in named_or_filled if holds_ticks(columns, column)]
    numbered = [column for column in columns.others if _NUMBERED_HEADING.fullmatch(columns.header[column])]
    columns.targets = ticked if set(numbered) <= set(ticked) else numbered
    if not columns.targets:
        raise InputError(
            f"No column of {columns.path} has 0 and 1. Say with --target which lists the labels: {columns.listed()}."
        )
    if columns.group in columns.targets:  # a label may be called "scene"
        columns.group = None
    if unused := [f"'{columns.header[column]}'" for column in columns.unused() if is_filled[column]]:
        columns.warnings.append(f"The column(s) {first_few(unused)} do not hold 0 and 1, and are no labels.")


def _looks_unfinished(blank_lines: list[int], all_lines: list[int]) -> bool:
    """Whether most rows are blank, or only the last ones."""
    only_the_last = len(blank_lines) >= _MIN_BLANK_TAIL and blank_lines == all_lines[-len(blank_lines) :]
    return only_the_last or 2 * len(blank_lines) > len(all_lines)


def _without_unlabelled(
    columns: Columns, sets: dict[int, set[str]], blank_lines: list[int], spells_no: bool
) -> dict[int, set[str]]:
    """The sets as `data.blank_labels` has it. Left open, blanks mean "no label" only if the table is finished.

    `spells_no` is whether the table has another way to say so.
    """
    meaning = columns.config.blank_labels
    if meaning == "unlabelled":
        left_out = set(blank_lines)
        return {line: names for line, names in sets.items() if line not in left_out}
    if meaning == "empty" or columns.config.literal or not blank_lines:
        return sets
    subject = f"{len(blank_lines):,} of the {len(sets):,} rows of {columns.path}, from line {blank_lines[0]},"
    if spells_no or _looks_unfinished(blank_lines, list(sets)):
        raise InputError(
            f"{subject} have blank labels. If nobody has labelled those images, add --set "
            "data.blank_labels=unlabelled. If the labels do not apply to them, add --set data.blank_labels=empty."
        )
    columns.warnings.append(f"{subject} are blank, and train as having no label. data.blank_labels changes that.")
    return sets


def read_sets(columns: Columns) -> dict[int, set[str]]:
    """The labels in each line that was labelled."""
    has_list_column = bool(columns.targets) and not holds_ticks(columns, columns.targets[0])
    if not columns.config.target and not has_list_column:
        _choose_columns(columns)
    blank_lines = [
        row.line for row in columns.rows if all(row.cells[column].lower() in _UNKNOWN for column in columns.targets)
    ]
    if all(holds_ticks(columns, column) for column in columns.targets):
        sets, blank_cells, spells_no = read_ticks(columns)
        if spells_no:
            blank_lines = sorted({line for line, _ in blank_cells})
        return _without_unlabelled(columns, sets, blank_lines, spells_no)

    sets = read_lists(columns)
    spells_no = sum(not names for names in sets.values()) > len(blank_lines)
    sets = _without_unlabelled(columns, sets, blank_lines, spells_no)
    if columns.config.literal:
        return sets
    spellings = usual_spellings((name for names in sets.values() for name in names), columns.warnings)
    return {line: {spellings[name] for name in names} for line, names in sets.items()}
