"""Numbers as people write them in tables."""

import math
import re
from collections.abc import Callable

import numpy as np

from filtra_cli.errors import InputError

BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_COMMA_GROUPS = re.compile(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?")
_POINT_GROUPS = re.compile(r"[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?")
_SPACE_GROUPS = re.compile(r"(?<=[0-9])[\s'’](?=[0-9]{3}\b)")


def read_numbers(cells: dict[int, str], where: Callable[[int], str]) -> dict[int, float]:
    """The number in each of a column's cells, by line, without the blank ones. One decimal mark serves them all."""
    cleaned = {line: _SPACE_GROUPS.sub("", cell).replace("−", "-") for line, cell in cells.items()}
    cleaned = {line: cell for line, cell in cleaned.items() if cell.lower() not in BLANKS}
    commas = {line: cell for line, cell in cleaned.items() if "," in cell}
    decimal_comma = not all(map(_COMMA_GROUPS.fullmatch, commas.values()))
    if commas and not decimal_comma and not any("." in cell or cell.count(",") > 1 for cell in cleaned.values()):
        line = next(iter(commas))
        raise InputError(
            f"{where(line)}: '{cells[line]}' may have a decimal comma or a thousands separator. "
            "Save the numbers with a decimal point and no separators."
        )
    numbers = {}
    for line, cell in cleaned.items():
        cell = cell.replace(".", "") if decimal_comma and _POINT_GROUPS.fullmatch(cell) else cell
        try:
            numbers[line] = float(cell.replace(",", "." if decimal_comma else "").replace("_", "?"))
        except ValueError:
            numbers[line] = math.nan
        if not math.isfinite(numbers[line]):
            raise InputError(f"{where(line)}: '{cells[line]}' is not a number.")
    return numbers


def placeholders(numbers: dict[int, float]) -> dict[float, list[int]]:
    """The numbers that seem to stand for "unknown", such as -99 among shares, each with its lines.

    They are those that people use for it, or that come again and again, where they lie well apart from the rest.
    """
    values, counts = np.unique(list(numbers.values()), return_counts=True)
    usual = np.array(
        [bool(re.fullmatch(r"-1|-?9+(\.9+)?|-32768|-?1e\+?[0-9]+", f"{value:g}")) for value in values], bool
    )
    found = {}
    for end in {0, 1, len(values) - 2, len(values) - 1} if len(values) > 3 else ():
        rest = values[(np.arange(len(values)) != end) & ~(usual & (np.abs(values) > 9))]
        if len(rest) < 2:
            continue
        value, span = float(values[end]), np.ptp(rest)
        gap = max(rest.min() - value, value - rest.max())
        lone_negative = value < 0 <= rest.min() and (counts[end] > 1 or value < -8)
        if (usual[end] and (gap > span or lone_negative)) or (counts[end] > 2 and gap > 5 * span):
            found[value] = [line for line, number in numbers.items() if number == value]
    return found
