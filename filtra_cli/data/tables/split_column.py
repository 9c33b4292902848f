"""Telling a table's column of splits by what it holds."""

from collections.abc import Set

from filtra_cli.data.split_names import SPLIT_NAMES, split_named_in, words_of

_TRUE = {"1", "1.0", "true", "yes"}
_FALSE = {"0", "0.0", "false", "no"}


def _flagged_split(heading: str) -> str | None:
    """The split that a heading such as `is_test` asks about."""
    return split_named_in(heading) if words_of(heading)[:1] == ["is"] else None


def split_of_cell(cell: str, heading: str) -> str | None:
    """The split that a cell means: a split's name, or yes or no under a heading such as `is_test`."""
    value = cell.lower()
    if value in SPLIT_NAMES:
        return SPLIT_NAMES[value]
    flagged = _flagged_split(heading)
    if flagged is None or value not in _TRUE | _FALSE:
        return None
    if value in _TRUE:
        return flagged
    return "test" if flagged == "train" else "train"


def holds_splits(cells: Set[str], heading: str) -> bool:
    """Whether a column's distinct cells are all splits, or include two splits, so that the others are mistakes."""
    splits = {split_of_cell(cell, heading) for cell in cells}
    named_splits = splits - {None}
    return len(named_splits) > 1 or (bool(named_splits) and None not in splits)
