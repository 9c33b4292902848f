"""A class for each image."""

from typing import TYPE_CHECKING

from filtra_cli.tasks.info import PrimaryMetric, SecondaryMetric, TaskInfo

if TYPE_CHECKING:
    from filtra_cli.tasks.classify.task import Classify


def _load() -> type["Classify"]:
    from filtra_cli.tasks.classify.task import Classify

    return Classify


ACCURACY = PrimaryMetric(
    "accuracy",
    "accuracy",
    "%",
    "Accuracy, %",
    also=(
        SecondaryMetric("balanced_accuracy", "Balanced accuracy", "%"),
        SecondaryMetric("calibration_error", "Calibration error", "%"),
    ),
)
INFO = TaskInfo("classify", ACCURACY, _load, unlabelled=True)
