"""Numbers as people write them in tables."""

import math
import re
from collections.abc import Callable

import numpy as np

from filtra_cli.errors import InputError

BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_COMMA_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?")  # 1,234.5
_POINT_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?")  # 1.234,5
_SPACE_SEPARATOR = re.compile(r"(?<=[0-9])[\s'’](?=[0-9]{3}\b)")  # in 1 234 and 1'234
_USUAL_PLACEHOLDER = re.compile(r"-1|-?9+(\.9+)?|-32768|-?1e\+?[0-9]+")
_LARGEST_DIGIT = 9  # -1 and 9 are often real measurements; 99 and 999 less so
# Any other number counts as a placeholder if it comes this often, and lies this many ranges from the rest.
_MIN_REPEATS = 3
_MIN_RANGES_APART = 5


def read_numbers(cells: dict[int, str], where: Callable[[int], str]) -> dict[int, float]:
    """Parse a column's cells, given by line, and leave out the blank ones. `where` names a line in an error.

    All cells must use the same decimal separator.
    """
    cleaned = {line: _SPACE_SEPARATOR.sub("", cell).replace("−", "-") for line, cell in cells.items()}
    cleaned = {line: cell for line, cell in cleaned.items() if cell.lower() not in BLANKS}
    comma_lines = [line for line, cell in cleaned.items() if "," in cell]
    decimal_comma = any(not _COMMA_THOUSANDS.fullmatch(cleaned[line]) for line in comma_lines)
    thousands_comma = any("." in cell or cell.count(",") > 1 for cell in cleaned.values())
    if comma_lines and not decimal_comma and not thousands_comma:
        line = comma_lines[0]
        raise InputError(
            f"{where(line)}: '{cells[line]}' may have a decimal comma or a thousands separator. "
            "Save the numbers with a decimal point and no separators."
        )
    numbers = {}
    for line, cell in cleaned.items():
        numbers[line] = _parse_number(cell, decimal_comma)
        if not math.isfinite(numbers[line]):
            raise InputError(f"{where(line)}: '{cells[line]}' is not a number.")
    return numbers


def _parse_number(cell: str, decimal_comma: bool) -> float:
    """NaN if the cell is no number."""
    if "_" in cell:  # Python would read the id 1_2 as 12
        return math.nan
    if decimal_comma and _POINT_THOUSANDS.fullmatch(cell):
        cell = cell.replace(".", "")
    try:
        return float(cell.replace(",", "." if decimal_comma else ""))
    except ValueError:
        return math.nan


def placeholders(numbers: dict[int, float]) -> dict[float, list[int]]:
    """The values that seem to stand for "unknown", such as -99 among fractions, each with its lines.

    Only the two lowest and the two highest of four or more distinct values are considered.
    """
    values, counts = np.unique(list(numbers.values()), return_counts=True)
    if len(values) < 4:
        return {}
    is_usual = np.array([_USUAL_PLACEHOLDER.fullmatch(f"{value:g}") is not None for value in values])
    is_suspect = is_usual & (np.abs(values) > _LARGEST_DIGIT)
    lines_by_value = {}
    for index in (0, 1, -2, -1):
        value = float(values[index])
        others = values[(values != value) & ~is_suspect]
        if len(others) >= 2 and _is_placeholder(value, counts[index], is_usual[index], others):
            lines_by_value[value] = [line for line, number in numbers.items() if number == value]
    return lines_by_value


def _is_placeholder(value: float, count: int, is_usual: bool, others: np.ndarray) -> bool:
    """Whether a value that occurs `count` times is too far from the column's other values to be a measurement."""
    distance = max(others.min() - value, value - others.max())
    if count >= _MIN_REPEATS and distance > _MIN_RANGES_APART * np.ptp(others):
        return True
    if not is_usual:
        return False
    is_only_negative = value < 0 and others.min() >= 0
    if is_only_negative and (count > 1 or value <= -_LARGEST_DIGIT):
        return True
    return bool(distance > np.ptp(others))
