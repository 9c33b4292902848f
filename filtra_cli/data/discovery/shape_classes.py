"""The classes of a data set's shapes, and their values in the masks that are drawn from them."""

from collections.abc import Sequence
from typing import final

from filtra_cli.config.datasets import IGNORED, DataSpec, MaskCoding
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.tables.spelling import class_numbers, usual_spellings
from filtra_cli.errors import InputError, suggest
from filtra_cli.io.shapes.base import AREA, CROWD, IGNORE, Drawing, Shape
from filtra_cli.messages import first_few

BACKGROUND = "background"
NO_VALUE = -1  # of a pixel that is ignored
_FOREGROUND = "foreground"  # the class of shapes that have none
_BINARY_VALUES = (0, 255)


def misspelt_class_warnings(drawings: Sequence[Drawing], config: DataConfig) -> list[str]:
    """A warning for each class to ignore or drop that no shape has. New data for a trained run may well lack one."""
    labels = {shape.label.casefold() for drawing in drawings for shape in drawing.shapes}
    names = {name.casefold() for name in [*(config.ignore or "").split(","), *config.drop_classes]} - {"", "none"}
    return [f"No shape has the class '{name}', to leave out.{suggest(name, labels)}" for name in sorted(names - labels)]


def drop_classes(drawings: Sequence[Drawing], names: Sequence[str]) -> None:
    """Remove the shapes of these classes from the drawings."""
    dropped = {name.casefold() for name in names}
    for drawing in drawings:
        kept = [shape for shape in drawing.shapes if shape.label.casefold() not in dropped]
        drawing.dropped_count = len(drawing.shapes) - len(kept)
        drawing.shapes = kept


def _class_by_label(labels: list[str], config: DataConfig, warnings: list[str]) -> dict[str, str]:
    """The class of each label that may not be its own: its usual spelling, or none with `--target none`."""
    if config.literal:
        return {}
    if (config.target or "").lower() == "none":
        return {label: "" for label in labels if label != BACKGROUND}
    return usual_spellings(labels, warnings)


@final
class ShapeClasses:
    """The classes of some shapes. With `objects`, each shape is an instance.

    Attributes:
        names: The classes, in order, with any background first.
        coding: Their values in the masks of a new run.
    """

    def __init__(self, shapes: Sequence[Shape], config: DataConfig, objects: bool, warnings: list[str]) -> None:
        self._config = config
        self._objects = objects
        self._ignored = {name.casefold() for name in (config.ignore or "").split(",")} - {"", "none"}
        all_labels = [shape.label for shape in shapes if shape.role not in (AREA, IGNORE)]
        labels = [label for label in all_labels if label.casefold() not in self._ignored]
        self._class_by_label = _class_by_label(labels, config, warnings)
        distinct = {self._class_by_label.get(label, label) for label in labels}
        named = sorted(distinct - {"", BACKGROUND, config.background})
        if named and "" in distinct:
            self._check_unclassed(labels, named, warnings)
        self._class_of_unclassed = None if named else _FOREGROUND

        has_background = config.background != "none" or BACKGROUND in distinct
        foreground = tuple(named) or (_FOREGROUND,)
        self.names = (BACKGROUND, *foreground) if has_background else foreground
        if not 2 <= len(self.names) < IGNORED:
            raise InputError(
                f"The polygons have {len(self.names):,} class(es), with any background, and 2 to {IGNORED - 1} are "
                "needed. Name the property that has the class with --target."
            )
        first_value = 0 if has_background else 1
        is_binary = has_background and len(self.names) == 2
        values = _BINARY_VALUES if is_binary else tuple(range(first_value, first_value + len(self.names)))
        self.coding = MaskCoding("grey", "exact", values)

    def _check_unclassed(self, labels: list[str], named: list[str], warnings: list[str]) -> None:
        """Shapes without a class are ignored. If they are most, the few names may as well be remarks."""
        unclassed = labels.count("")
        if 2 * unclassed > len(labels) and self._config.target is None and not self._config.literal:
            raise InputError(
                f"{unclassed:,} of the {len(labels):,} shapes in {self._config.labels or self._config.path} have no "
                f"class, and the others have {first_few(named)}. Pass --target none to make them all one class, or "
                "--target PROPERTY to learn those classes and ignore the rest."
            )
        warnings.append("Some polygons have no class, where others have one. Their pixels are ignored.")

    def of(self, shape: Shape) -> str | None:
        """A shape's class, or None if its pixels are ignored."""
        if shape.role in (AREA, IGNORE) or shape.label.casefold() in self._ignored:
            return None
        if shape.role == CROWD and self._objects:
            return None
        if shape.label == self._config.background:
            return BACKGROUND
        return self._class_by_label.get(shape.label, shape.label) or self._class_of_unclassed

    def is_foreground(self, shape: Shape) -> bool:
        return self.of(shape) not in (None, BACKGROUND)

    def values(self, spec: DataSpec | None) -> dict[str | None, int]:
        """Each class's value in the masks of a run. A run that has a single class takes any single class for it."""
        if spec is None or spec.masks is None:
            return dict(zip(self.names, self.coding.values, strict=True))
        run_values = spec.masks.values
        run_classes = (BACKGROUND, *spec.classes) if self._objects else spec.classes
        run_has_one_class = len(run_classes) == 2 and run_classes[0] == BACKGROUND
        if run_has_one_class and (len(self.names) == 2 or self._objects):
            background_value, foreground_value = run_values[:2]
            return {
                name: background_value if name == BACKGROUND else foreground_value for name in (BACKGROUND, *self.names)
            }
        numbers = class_numbers({*self.names, BACKGROUND}, run_classes)
        if unknown := sorted(set(self.names) - {*numbers, BACKGROUND}):
            raise InputError(f"The polygons have the class {first_few(unknown)}, which the network was not trained on.")
        return {name: run_values[number] for name, number in numbers.items() if number < len(run_values)}
