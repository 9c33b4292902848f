"""What can be known of a task without importing torch: its name, its primary metric and its presets."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from filtra_cli.tasks.base import Task

Metrics = dict[str, Any]  # by their JSON keys
Row = dict[str, Any]  # what `predict` returns for one image, by its JSON keys

DEFAULT_RECIPES = ("images", "images-pretrained")  # the presets of a task that names none of its own


class Comparison(NamedTuple):
    """One test image's truth beside the network's answer, for `eval --rows` and `eval --mistakes`.

    Attributes:
        truth: A class, a number, or a few words.
        answer: Of the same kind.
        details: Further columns of its row.
        is_mistake: False only if the answer is exactly right, as a class or a count can be.
        true_arrows: Directions to draw on the image, in degrees counter-clockwise from up.
        predicted_arrows: Likewise.
    """

    truth: str | float
    answer: str | float
    details: Row
    is_mistake: bool = True
    true_arrows: Sequence[float] = ()
    predicted_arrows: Sequence[float] = ()


class SecondaryMetric(NamedTuple):
    """A metric that is printed below the primary one."""

    key: str
    name: str
    unit: str = ""


class PrimaryMetric(NamedTuple):
    """The metric that is printed first.

    Attributes:
        metric: Its JSON key.
        name: Its name within a sentence.
        unit: What follows its value. It is empty for a metric in the labels' own unit.
        heading: The title of a table or an axis.
        also: The metrics to print below it.
        resampled: The key of the same metric under another resampler, if the labels are rotations that we apply.
    """

    metric: str
    name: str
    unit: str
    heading: str
    also: tuple[SecondaryMetric, ...] = ()
    resampled: str | None = None

    def number(self, value: float | None) -> str:
        """The value without its unit."""
        if value is None:
            return "null"
        if self.unit:
            return f"{value:.2f}"
        return f"{value:.4g}"  # in the labels' own unit, it may be of any size

    def show(self, value: float | None) -> str:
        """The value with its unit."""
        if value is None:
            return "null (there is nothing to score)"
        return self.number(value) + self.unit

    def interval_text(self, interval: Sequence[float] | None) -> str:
        """The interval in brackets, to append to a value; or nothing."""
        if not interval:
            return ""
        low, high = interval
        return f" (95% interval {self.number(low)} to {self.number(high)})"

    def with_interval(self, value: float | None, interval: Sequence[float] | None, samples: int) -> str:
        """Such as "91.00% on 200 images (95% interval 86.22 to 94.23)"."""
        noun = "image" if samples == 1 else "images"
        return f"{self.show(value)} on {samples:,} {noun}{self.interval_text(interval)}"


class TaskInfo(NamedTuple):
    """The entry of one task in `registry.py`.

    Attributes:
        task: The value of `--task`.
        primary_metric: The metric that is printed first.
        load: Imports the task's class, and with it torch.
        recipes: The presets for the user's own images: from scratch, and pretrained.
        when: The key of a setting. If the user sets it, this entry replaces an earlier one of the same `task`.
        angles: Whether it can learn the angles in `data.angle_column`.
        unlabelled: Whether it can learn from the images in `data.unlabelled`.
    """

    task: str
    primary_metric: PrimaryMetric
    load: Callable[[], type["Task[Any]"]]
    recipes: tuple[str, str] = DEFAULT_RECIPES
    when: str | None = None
    angles: bool = False
    unlabelled: bool = False
