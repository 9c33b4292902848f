"""A measured angle for each image, kept in degrees counter-clockwise from up, whatever its table's convention."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.augment import Transforms
from filtra_cli.data.labels import Description
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.tables.columns import Columns
from filtra_cli.io.angles import from_table, reported
from filtra_cli.tasks.labels import Labels

_UNITS = {"degrees": "°|º|deg|degrees?", "radians": "rad|radians?"}


def vectors(degrees: np.ndarray, period: int) -> np.ndarray:
    """Unit vectors (x, y), on a new last axis, that make a whole turn over the period."""
    radians = degrees * (2 * np.pi / period)
    return np.stack([-np.sin(radians), np.cos(radians)], -1).astype(np.float32)


def both_ends(degrees: float, period: int) -> list[float]:
    """The one or two directions that an angle stands for."""
    return [degrees + turn for turn in range(0, 360, period)]


def read_angles(columns: Columns) -> dict[int, float]:
    """By line. The notices tell the convention that was assumed, and what speaks against it."""
    config, column = columns.config, columns.target()
    numbers, heading = columns.numbers(column, _UNITS[config.angle_unit]), columns.header[column]
    largest, way = (
        max(map(abs, numbers.values()), default=0),
        "clockwise" if config.angle_clockwise else "counter-clockwise",
    )
    columns.warnings.append(
        f"The angles are read as {config.angle_unit}, {way} from {config.angle_zero}. Check the arrows that "
        "`filtra inspect --out FILE` draws; data.angle_unit, data.angle_clockwise and data.angle_zero change this."
    )
    if config.angle_unit == "degrees" and 0 < largest <= 6.3:
        columns.warnings.append(
            f"No angle in '{heading}' is beyond ±6.3, so they look like radians. "
            "If they are, add --set data.angle_unit=radians."
        )
    elif config.angle_unit == "radians" and largest > 6.3:
        columns.warnings.append(
            f"The angles in '{heading}' reach {largest:g}, so they look like degrees. "
            "If they are, add --set data.angle_unit=degrees."
        )
    elif config.period == 360 and len(numbers) >= 10:
        span = (max(numbers.values()) - min(numbers.values())) * (
            180 / math.pi if config.angle_unit == "radians" else 1
        )
        if 120 < span <= 180:
            columns.warnings.append(
                f"The angles in '{heading}' span only {span:.0f}°. If they are axes, with no front, pass --period 180."
            )
    return {line: from_table(number, config) for line, number in numbers.items()}


class Angles(Labels):
    def in_table(self, columns: Columns) -> dict[int, Any]:
        return read_angles(columns)

    def describe(self, statistics: DataStatistics, spec: DataSpec, train: list[str]) -> Description:
        return Description(replace(spec, isotropic=True), {}, [], {"period": self.config.period})

    def transformed(self, labels: np.ndarray, transforms: Transforms) -> np.ndarray:
        return vectors(np.where(transforms.mirror, -labels, labels) + np.degrees(transforms.angle), self.config.period)

    def caption(self, label: Any) -> str:
        """As the table has it."""
        angle = reported(label, self.config)
        return f"{angle.get('angle', label):.4g}{'°' if self.config.angle_unit == 'degrees' else ' rad'}"

    def arrows(self, label: Any) -> list[float]:
        return both_ends(label, self.config.period)
