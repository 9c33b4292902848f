"""Each object's outline, and its heading and class where those are labelled."""

from typing import TYPE_CHECKING

from filtra_cli.tasks.info import PrimaryMetric, TaskInfo

if TYPE_CHECKING:
    from filtra_cli.tasks.objects.task import Objects


def _load() -> type["Objects"]:
    from filtra_cli.tasks.objects.task import Objects

    return Objects


F1 = PrimaryMetric(
    "f1",
    "F1",
    "%",
    "F1 of objects, %",
    also=(
        ("precision", "Precision", "%"),
        ("recall", "Recall", "%"),
        ("count_mae", "Mean error of the count", ""),
        ("count_r2", "R² of the count", ""),
        ("angle_error_deg", "Mean angle error", "°"),
        ("accuracy", "Accuracy of the classes", "%"),
    ),
)
INFO = TaskInfo("objects", F1, _load, recipes=("objects", "bases/pretrained-objects"), angles=True)
