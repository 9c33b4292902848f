"""Reading a table's column of measured angles."""

import math

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.tables.columns import Columns
from filtra_cli.io.angles import angle_from_table

_UNIT_PATTERNS = {"degrees": "°|º|deg|degrees?", "radians": "rad|radians?"}  # what may follow the number in a cell
_MAX_RADIANS = 6.3  # a whole turn, rounded up
# Headings look like axes if there are enough of them to tell, and they fill most of a half turn but no more.
_MIN_ANGLES_FOR_SPAN = 10
_MIN_SPAN_OF_AXES = 120


def read_angles(columns: Columns) -> dict[int, float]:
    """The angle in each line, in degrees counter-clockwise from up.

    It adds to `columns.warnings` which convention was assumed, and anything in the numbers that contradicts it.
    """
    config = columns.config
    column = columns.target()
    numbers = columns.numbers(column, _UNIT_PATTERNS[config.angle_unit])
    sense = "clockwise" if config.angle_clockwise else "counter-clockwise"
    columns.warnings.append(
        f"The angles are read as {config.angle_unit}, {sense} from {config.angle_zero}. Check the arrows that "
        "`filtra inspect --out FILE` draws; data.angle_unit, data.angle_clockwise and data.angle_zero change this."
    )
    if warning := _convention_warning(list(numbers.values()), columns.header[column], config):
        columns.warnings.append(warning)
    return {line: angle_from_table(number, config) for line, number in numbers.items()}


def _convention_warning(numbers: list[float], column_name: str, config: DataConfig) -> str | None:
    """A warning if the numbers look like another unit or period than the config's."""
    largest = max(map(abs, numbers), default=0)
    if config.angle_unit == "degrees" and 0 < largest <= _MAX_RADIANS:
        return (
            f"No angle in '{column_name}' is beyond ±{_MAX_RADIANS}, so they look like radians. "
            "If they are, add --set data.angle_unit=radians."
        )
    if config.angle_unit == "radians" and largest > _MAX_RADIANS:
        return (
            f"The angles in '{column_name}' reach {largest:g}, so they look like degrees. "
            "If they are, add --set data.angle_unit=degrees."
        )
    if config.period == 360 and len(numbers) >= _MIN_ANGLES_FOR_SPAN:
        span = max(numbers) - min(numbers)
        if config.angle_unit == "radians":
            span = math.degrees(span)
        if _MIN_SPAN_OF_AXES < span <= 180:
            return (
                f"The angles in '{column_name}' span only {span:.0f}°. "
                "If they are axes, with no front, pass --period 180."
            )
    return None
