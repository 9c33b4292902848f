"""The list of tasks, each with its headline score. `filtra_cli/tasks/NAME.py` has all else about one."""

from typing import NamedTuple


class Headline(NamedTuple):
    """`metric` is the score's JSON key, and `heading` the title of a table of them."""

    metric: str
    name: str
    unit: str
    heading: str
    also: tuple[str, str, str] | None = None  # the key, name and unit of a score to show beside it

    def show(self, value: float) -> str:
        return f"{value:.2f}{self.unit}"


TASKS = {
    "classify": Headline("accuracy", "accuracy", "%", "Accuracy, %", ("balanced_accuracy", "balanced", "%")),
    "direction": Headline("angle_error_deg", "angle error", "°", "Angle error, degrees"),
}
