"""The channels of the network's output, which are called its fields. Imports no torch."""

from collections.abc import Sequence
from dataclasses import dataclass

INSIDE = 0  # the logit of being in an object
ARROW = slice(1, 3)  # the vector (x, y), with y up, that leads into the object
HEADING = slice(3, 5)  # the object's angle as a vector (x, y), if angles are learned


@dataclass(frozen=True)
class Channels:
    """What follows the arrow: first any heading, and then a logit for each class if there are several."""

    has_heading: bool
    period: int  # 360 for a heading, and 180 for an axis
    classes: Sequence[str]

    @property
    def has_classes(self) -> bool:
        return len(self.classes) > 1

    @property
    def class_logits(self) -> slice:
        return slice(HEADING.stop if self.has_heading else ARROW.stop, None)

    def names(self) -> list[str]:
        names = ["object", "arrow_x", "arrow_y"]
        if self.has_heading:
            names += ["heading_x", "heading_y"]
        if self.has_classes:
            names += [f"class {name}" for name in self.classes]
        return names
