"""An angle that was measured on each image."""

from typing import TYPE_CHECKING

from filtra_cli.tasks.info import PrimaryMetric, SecondaryMetric, TaskInfo

if TYPE_CHECKING:
    from filtra_cli.tasks.measured_direction.task import MeasuredDirection


def _load() -> type["MeasuredDirection"]:
    from filtra_cli.tasks.measured_direction.task import MeasuredDirection

    return MeasuredDirection


ANGLE_ERROR = PrimaryMetric(
    "angle_error_deg",
    "angle error",
    "°",
    "Angle error, degrees",
    also=(SecondaryMetric("angle_error_median_deg", "Median angle error", "°"),),
    resampled="angle_error_resampled_deg",
)
INFO = TaskInfo(
    "direction",
    ANGLE_ERROR,
    _load,
    recipes=("bases/angles", "bases/pretrained-angles"),
    when="data.angle_column",
    angles=True,
)
