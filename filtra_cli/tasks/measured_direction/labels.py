"""A measured angle for each image, kept in degrees counter-clockwise from up, whatever its table's convention."""

from dataclasses import replace
from typing import Any, final

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.augment import Transforms
from filtra_cli.data.labels import Description
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.tables.columns import Columns
from filtra_cli.io.angles import reported
from filtra_cli.tasks.labels import Labels
from filtra_cli.tasks.shared.angle_column import declared_unit, read_angles
from filtra_cli.tasks.shared.angles import arrow_angles, unit_vectors

_MANIFEST_DECIMALS = 10  # which hide the rounding of converting an angle twice


@final
class Angles(Labels):
    def in_table(self, columns: Columns) -> dict[int, Any]:
        return read_angles(columns)

    def manifest_heading(self) -> str:
        return self.config.angle_column or "angle"

    def manifest_cell(self, label: Any) -> str:
        """The angle in the convention that the heading and the settings give."""
        unit = declared_unit(self.manifest_heading()) or self.config.angle_unit
        angle = reported(label, replace(self.config, angle_unit=unit)).get("angle", label)
        return str(round(angle, _MANIFEST_DECIMALS))

    def describe(self, statistics: DataStatistics, spec: DataSpec, train: list[str]) -> Description:
        spec = replace(spec, isotropic=True)  # scaling one axis more than the other would change the angles
        return Description(spec, {}, [], {"period": self.config.period})

    def transformed(self, labels: np.ndarray, transforms: Transforms) -> np.ndarray:
        """The unit vector of each angle, after its image is flipped and then rotated."""
        flipped = np.where(transforms.mirror, -labels, labels)
        return unit_vectors(flipped + np.degrees(transforms.angle), self.config.period)

    def caption(self, label: Any) -> str:
        """The angle in the table's own convention."""
        angle = reported(label, self.config).get("angle", label)
        unit = "°" if self.config.angle_unit == "degrees" else " rad"
        return f"{angle:.4g}{unit}"

    def arrows(self, label: Any) -> list[float]:
        return arrow_angles(label, self.config.period)
