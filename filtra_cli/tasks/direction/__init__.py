"""The direction of "up" in an upright image that we have rotated."""

from typing import TYPE_CHECKING

from filtra_cli.tasks.info import PrimaryMetric, SecondaryMetric, TaskInfo

if TYPE_CHECKING:
    from filtra_cli.tasks.direction.task import Direction


def _load() -> type["Direction"]:
    from filtra_cli.tasks.direction.task import Direction

    return Direction


ANGLE_ERROR = PrimaryMetric(
    "angle_error_deg",
    "angle error",
    "°",
    "Angle error, degrees",
    also=(SecondaryMetric("angle_error_resampled_deg", "With a sharp rotation, as in a photograph:", "°"),),
    resampled="angle_error_resampled_deg",
)
INFO = TaskInfo("direction", ANGLE_ERROR, _load)
