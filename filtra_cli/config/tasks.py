"""The list of tasks, each with its headline score and its recipes. A file in `tasks/` has all else about one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

GENERAL = ("images", "images-pretrained")


class Headline(NamedTuple):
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

    def with_doubt(self, value: float | None, interval: Sequence[float] | None, samples: int) -> str:
        return f"{self.show(value)} on {samples:,} image{'s' * (samples != 1)}{self.doubt(interval)}"


class Listing(NamedTuple):
    """`recipes` are the presets for the user's own images, from scratch and pretrained.

    One with a `when` takes the place of its task's first listing if that setting is given, and may have its own `file`.
    `angles` says that it can learn the angles in `data.angle_column`, and `pool` from the images in `data.unlabelled`.
    """

    task: str
    headline: Headline
    recipes: tuple[str, str] = GENERAL
    when: str | None = None
    file: str | None = None
    angles: bool = False
    pool: bool = False


_SHARP = ("angle_error_resampled_deg", "With a sharp rotation, as in a photograph:", "°")
_ANGLE = Headline("angle_error_deg", "angle error", "°", "Angle error, degrees", (_SHARP,), _SHARP[0])
_DICE = Headline("dice", "Dice", "%", "Dice, %", (("iou", "IoU", "%"),))
_OF_OBJECTS = (
    ("precision", "Precision", "%"),
    ("recall", "Recall", "%"),
    ("count_mae", "Mean error of the count", ""),
    ("count_r2", "R² of the count", ""),
    ("angle_error_deg", "Mean angle error", "°"),
    ("accuracy", "Accuracy of the classes", "%"),
)
LISTED = [
    Listing(
        "classify",
        Headline("accuracy", "accuracy", "%", "Accuracy, %", (("balanced_accuracy", "Balanced accuracy", "%"),)),
        pool=True,
    ),
    Listing("direction", _ANGLE),
    Listing(
        "direction",
        _ANGLE._replace(also=(("angle_error_median_deg", "Median angle error", "°"),)),
        ("bases/angles", "bases/pretrained-angles"),
        when="data.angle_column",
        file="measured_direction",
        angles=True,
    ),
    Listing(
        "multilabel",
        Headline("mean_ap", "mean AP", "%", "Mean average precision, %", (("f1", "Mean F1", "%"),)),
        ("bases/multilabel", "bases/pretrained-multilabel"),
    ),
    Listing(
        "regress",
        Headline("mae", "mean absolute error", "", "Mean absolute error", (("r2", "R²", ""),)),
        ("bases/regress", "bases/pretrained-regress"),
    ),
    Listing("segment", _DICE, ("segment", "bases/pretrained-segment")),
    Listing("segment", _DICE, ("bases/scene", "bases/pretrained-scene"), when="data.labels"),
    Listing(
        "objects",
        Headline("f1", "F1", "%", "F1 of objects, %", _OF_OBJECTS),
        ("objects", "bases/pretrained-objects"),
        angles=True,
    ),
]
TASKS = {listing.task: listing.headline for listing in LISTED if listing.when is None}


def listing_of(task: str, setting: Callable[[str], object]) -> Listing:
    """`setting` gives the value of a dotted key."""
    return [item for item in LISTED if item.task == task and (item.when is None or setting(item.when))][-1]
