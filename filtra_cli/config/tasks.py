"""The list of tasks, each with its headline score. `filtra_cli/tasks/NAME.py` has all else about one."""

from collections.abc import Sequence
from typing import NamedTuple

GENERAL = ("images", "images-pretrained")


class Headline(NamedTuple):
    """`metric` is the score's JSON key, and `heading` the title of a table of them.

    `also` is the key, name and unit of a score to show beside it. `recipes` stand in for the `GENERAL` presets.
    `resampled` is the key of the same score under another resampler, for a task whose labels are our own rotations.
    """

    metric: str
    name: str
    unit: str
    heading: str
    also: tuple[str, str, str] | None = None
    recipes: tuple[str, str] = GENERAL
    resampled: str | None = None

    def number(self, value: float) -> str:
        """A score without a unit is in the user's own, and may be of any size."""
        return f"{value:.2f}" if self.unit else f"{value:.4g}"

    def show(self, value: float) -> str:
        return self.number(value) + self.unit

    def doubt(self, interval: Sequence[float] | None) -> str:
        return " (95% interval {} to {})".format(*map(self.number, interval)) if interval else ""

    def with_doubt(self, value: float, interval: Sequence[float] | None, samples: int) -> str:
        return f"{self.show(value)} on {samples:,} image{'s' * (samples != 1)}{self.doubt(interval)}"


TASKS = {
    "classify": Headline("accuracy", "accuracy", "%", "Accuracy, %", ("balanced_accuracy", "Balanced accuracy", "%")),
    "direction": Headline(
        "angle_error_deg",
        "angle error",
        "°",
        "Angle error, degrees",
        ("angle_error_resampled_deg", "With a sharp rotation, as in a photograph:", "°"),
        resampled="angle_error_resampled_deg",
    ),
    "regress": Headline(
        "mae",
        "mean absolute error",
        "",
        "Mean absolute error",
        ("r2", "R²", ""),
        ("bases/regress", "bases/pretrained-regress"),
    ),
    "segment": Headline("dice", "Dice", "%", "Dice, %", ("iou", "IoU", "%"), ("segment", "bases/pretrained-segment")),
}
