"""Each object's outline, and its heading and class where those are labelled.

labels      labels.py, from numbering.py (masks), points.py (tables) and sizing.py (the working resolution)
few labels  marks.py (dots and boxes) with dot_size.py; few_labels.py (the pixels around them); undrawn.py
training    task.py, with targets.py, from arrows.py and pixel_codes.py; and empty_fields.py
decoding    decoding.py, with channels.py and measuring.py. These import no torch
scoring     metrics.py, from matching.py
predicting  predicting.py, with windows.py, columns.py and table.py
figures     plots.py, with outlines.py
settings.py reads the channels and the decoding rules from a config
"""

from typing import TYPE_CHECKING

from filtra_cli.tasks.info import PrimaryMetric, SecondaryMetric, TaskInfo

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
        SecondaryMetric("precision", "Precision", "%"),
        SecondaryMetric("recall", "Recall", "%"),
        SecondaryMetric("count_mae", "Mean error of the count"),
        SecondaryMetric("count_r2", "R² of the count"),
        SecondaryMetric("angle_error_deg", "Mean angle error", "°"),
        SecondaryMetric("accuracy", "Accuracy of the classes", "%"),
    ),
)
INFO = TaskInfo("objects", F1, _load, recipes=("objects", "bases/pretrained-objects"), angles=True)
