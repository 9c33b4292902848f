"""Reading a table's column of measured angles."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.split_names import words_of
from filtra_cli.data.tables.columns import Columns
from filtra_cli.errors import InputError
from filtra_cli.io.angles import angle_from_table

Unit = Literal["degrees", "radians"]

_UNIT_PATTERNS: dict[Unit, str] = {"degrees": "°|º|deg|degrees?", "radians": "rad|radians?"}
_MAX_RADIANS = 6.3  # a whole turn, rounded up
# Headings look like axes if there are enough of them to tell, and they fill most of a half turn but no more.
_MIN_ANGLES_FOR_SPAN = 10
_MIN_SPAN_OF_AXES = 120


def declared_unit(heading: str, cells: Iterable[str] = ()) -> Unit | None:
    """The unit that a heading such as `angle_rad` names, or else the end of any cell."""
    texts = [*words_of(heading), *re.findall("[°º]", heading), *(re.sub(r"^.*[0-9]\s*", "", cell) for cell in cells)]
    for text in dict.fromkeys(texts):
        for unit, pattern in _UNIT_PATTERNS.items():
            if re.fullmatch(pattern, text, re.IGNORECASE):
                return unit
    return None


def read_angles(columns: Columns) -> dict[int, float]:
    """The angle in each line, in degrees counter-clockwise from up.

    A unit that the table declares is believed. It adds to `columns.warnings` which convention was assumed.
    """
    config = columns.config
    column = columns.target()
    heading = columns.header[column]
    unit = None if config.literal else declared_unit(heading, columns.cells(column).values())
    config = replace(config, angle_unit=unit or config.angle_unit)
    numbers = columns.numbers(column, _UNIT_PATTERNS[config.angle_unit])
    if unit is None and not config.literal:
        _require_plausible_unit(list(numbers.values()), f"'{heading}' of {columns.path}", config)

    sense = "clockwise" if config.angle_clockwise else "counter-clockwise"
    columns.warnings.append(
        f"The angles are read as {config.angle_unit}, {sense} from {config.angle_zero}. Check the arrows that "
        "`filtra inspect --out FILE` draws; data.angle_unit, data.angle_clockwise and data.angle_zero change this."
    )
    if config.period == 360 and len(numbers) >= _MIN_ANGLES_FOR_SPAN:
        span = max(numbers.values()) - min(numbers.values())
        span = math.degrees(span) if config.angle_unit == "radians" else span
        if _MIN_SPAN_OF_AXES < span <= 180:
            columns.warnings.append(
                f"The angles in '{heading}' span only {span:.0f}°. If they are axes, with no front, pass --period 180."
            )
    return {line: angle_from_table(number, config) for line, number in numbers.items()}


def _require_plausible_unit(numbers: list[float], place: str, config: DataConfig) -> None:
    """Stop if the numbers look like the other unit."""
    largest = max(map(abs, numbers), default=0)
    if config.angle_unit == "degrees" and 0 < largest <= _MAX_RADIANS:
        raise InputError(
            f"No angle in {place} is beyond ±{_MAX_RADIANS}, so they look like radians. If they are, add "
            "--set data.angle_unit=radians. If they are degrees, end the heading in _deg."
        )
    if config.angle_unit == "radians" and largest > _MAX_RADIANS:
        raise InputError(
            f"The angles in {place} reach {largest:g}, so they look like degrees. If they are, add "
            "--set data.angle_unit=degrees. If they are radians, end the heading in _rad."
        )
