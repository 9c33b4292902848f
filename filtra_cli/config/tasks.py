"""The list of tasks, each with its headline score. `filtra_cli/tasks/NAME.py` has all else about one."""

from typing import NamedTuple


class Headline(NamedTuple):
    """`metric` is the score's JSON key, and `heading` the title of a table of them.

    `also` is the key, name and unit of a score to show beside it. `recipe` stands in for the preset `images`.
    """

    metric: str
    name: str
    unit: str
    heading: str
    also: tuple[str, str, str] | None = None
    recipe: str = "images"

    def number(self, value: float) -> str:
        """A score without a unit is in the user's own, and may be of any size."""
        return f"{value:.2f}" if self.unit else f"{value:.4g}"

    def show(self, value: float) -> str:
        return self.number(value) + self.unit


TASKS = {
    "classify": Headline("accuracy", "accuracy", "%", "Accuracy, %", ("balanced_accuracy", "balanced", "%")),
    "direction": Headline("angle_error_deg", "angle error", "°", "Angle error, degrees"),
    "regress": Headline("mae", "mean absolute error", "", "Mean absolute error", ("r2", "R²", ""), "bases/regress"),
    "segment": Headline("dice", "Dice", "%", "Dice, %", ("iou", "IoU", "%"), "segment"),
}
