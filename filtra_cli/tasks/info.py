"""What can be known of a task without importing torch: its name, its primary metric and its presets."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from filtra_cli.tasks.base import Task

GENERAL = ("images", "images-pretrained")


class PrimaryMetric(NamedTuple):
    """`metric` is the score's JSON key, and `heading` the title of a table of them.

    `also` has the key, name and unit of each score to show beside it. `resampled` is the key of the same score under
    another resampler, for a task whose labels are our own rotations.
    """

    metric: str
    name: str
    unit: str
    heading: str
    also: tuple[tuple[str, str, str], ...] = ()
    resampled: str | None = None

    def number(self, value: float | None) -> str:
        """A score without a unit is in the user's own, and may be of any size."""
        return "null" if value is None else f"{value:.2f}" if self.unit else f"{value:.4g}"

    def show(self, value: float | None) -> str:
        return "null (there is nothing to score)" if value is None else self.number(value) + self.unit

    def doubt(self, interval: Sequence[float] | None) -> str:
        return " (95% interval {} to {})".format(*map(self.number, interval)) if interval else ""

    def with_interval(self, value: float | None, interval: Sequence[float] | None, samples: int) -> str:
        return f"{self.show(value)} on {samples:,} image{'s' * (samples != 1)}{self.doubt(interval)}"


class TaskInfo(NamedTuple):
    """The entry of one task in `registry.py`.

    Attributes:
        task: The value of `--task`.
        headline: The metric that is printed first, and that selects the best checkpoint.
        load: Imports the task's class, and with it torch.
        recipes: The presets for the user's own images: from scratch, and pretrained.
        when: A setting. If the user gives it, this entry takes the place of an earlier one of the same `task`.
        angles: Whether it can learn the angles in `data.angle_column`.
        unlabelled: Whether it can learn from the images in `data.unlabelled`.
    """

    task: str
    primary_metric: PrimaryMetric
    load: Callable[[], type["Task[Any]"]]
    recipes: tuple[str, str] = GENERAL
    when: str | None = None
    angles: bool = False
    unlabelled: bool = False
