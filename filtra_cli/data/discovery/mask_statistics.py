"""The classes of a data set's masks, and how many pixels each has."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import final

import numpy as np

from filtra_cli.config.datasets import IGNORED, MaskCoding
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.mask_counts import Tally
from filtra_cli.data.discovery.masks.codings import read_values
from filtra_cli.data.discovery.masks.value_set import NO_VALUE, ValueSet
from filtra_cli.errors import InputError
from filtra_cli.io.masks.values import GREY, Mask, class_table

BACKGROUND = "background"
_NESTED_OBJECT_FRACTION = 0.9  # of the smaller of two objects. Neighbours may overlap by less
_NESTED_CLASS_FRACTION = 0.5  # of the smaller of two classes. Less is the slack of drawing them one by one


@final
@dataclass(frozen=True)
class MaskStatistics:
    """What all the masks together show.

    Attributes:
        classes: The name of each of the coding's values.
        instances: Whether each value of a mask is one object.
        assumptions: Warnings about how the values were read.
        refusal: Why no network may be trained on them as they were read.
    """

    tally: Tally
    coding: MaskCoding
    classes: tuple[str, ...]
    instances: bool = False
    assumptions: list[str] = field(default_factory=list)
    refusal: str | None = None

    @property
    def warnings(self) -> list[str]:
        return [*self.tally.file_warnings.lines(), *self.assumptions]

    @property
    def background(self) -> int:
        """Its value, or -1 if there is none."""
        return self.coding.values[0] if self.classes[0] == BACKGROUND else NO_VALUE

    @property
    def pixels(self) -> dict[str, int]:
        """The number of pixels of each class."""
        pixels_by_value = self.tally.counts("all", self.coding.space)
        class_numbers = class_table(np.array(list(pixels_by_value)), self.coding, "")
        counts = np.bincount(class_numbers, list(pixels_by_value.values()), IGNORED)
        return {name: int(counts[number]) for number, name in enumerate(self.classes)}

    def classes_by_mask(self) -> list[set[str]]:
        """The classes in each mask, without the background."""
        classes = []
        for values in self.tally.values_by_mask(self.coding.space):
            numbers = class_table(values, self.coding, "").tolist()
            classes.append({self.classes[number] for number in numbers if number != IGNORED} - {BACKGROUND})
        return classes


def _tally(masks: Iterable[Mask], objects: bool = False) -> Tally:
    tally = Tally(objects)
    for mask in masks:
        tally.add(mask)
    return tally


def drawn_mask_statistics(
    masks: Iterable[Mask], config: DataConfig, coding: MaskCoding, classes: tuple[str, ...]
) -> MaskStatistics:
    """The statistics of masks that we drew from shapes, whose coding and classes are known."""
    statistics = MaskStatistics(_tally(masks), coding, classes)
    if not any(statistics.classes_by_mask()):
        raise InputError(f"The polygons for {config.path} cover no pixel. Are they in its coordinates?")
    return statistics


def _require_no_overlap(tally: Tally, max_fraction: float) -> None:
    overlap = tally.overlap
    if overlap is not None and overlap.fraction > max_fraction:
        raise InputError(
            f"{overlap.fraction:.0%} of {overlap.smaller} lies inside {overlap.larger}, but a pixel can belong to only "
            "one of them. Keep the outer or the inner ones alone; --set data.mask_names=TEXT chooses files by a part "
            "of their path."
        )


def _require_no_hidden_channel(tally: Tally) -> None:
    """Of two channels the later counts, which suits a nucleus after its cell, and not one before it."""
    overlap = tally.overlap
    if overlap is None or tally.by_object:
        return
    if overlap.is_hidden and overlap.fraction > _NESTED_CLASS_FRACTION:
        raise InputError(
            f"{overlap.fraction:.0%} of {overlap.smaller} lies under {overlap.larger}, and would be lost, since the "
            "later channel counts. Save the masks with the inner class last."
        )


def _class_names(coding: MaskCoding, values: ValueSet, colour_names: dict[int, str]) -> tuple[str, ...]:
    if coding.rule in ("nonzero", "bright"):
        return BACKGROUND, "foreground"
    colours = coding.colours or [value * GREY for value in coding.values]
    names = []
    for value, colour in zip(coding.values, colours, strict=True):
        names.append(BACKGROUND if value == values.background else colour_names.get(colour, values.name(value)))
    return tuple(names)


def inferred_mask_statistics(
    masks: Iterable[Mask], config: DataConfig, objects: bool, file_classes: Sequence[str], colour_names: dict[int, str]
) -> MaskStatistics:
    """The statistics of the user's own masks.

    Args:
        objects: Whether the task tells objects apart.
        file_classes: The classes, if each has files of its own. The masks then number them from 1.
        colour_names: The class of each colour, where the data says.
    """
    tally = _tally(masks, objects)
    if file_classes:
        _require_no_overlap(tally, _NESTED_CLASS_FRACTION)
        coding = MaskCoding("grey", "exact", tuple(range(len(file_classes) + 1)))
        return MaskStatistics(tally, coding, (BACKGROUND, *file_classes))
    if objects and not config.literal:
        _require_no_overlap(tally, _NESTED_OBJECT_FRACTION)
    elif not config.literal:
        _require_no_hidden_channel(tally)
    values = ValueSet(tally, config, objects)
    coding, instances, refusal = read_values(values)
    classes = _class_names(coding, values, colour_names)
    return MaskStatistics(tally, coding, classes, instances, values.warnings, refusal)
