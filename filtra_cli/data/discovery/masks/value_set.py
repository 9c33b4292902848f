"""The values of a data set's masks: how they are stored, which is the background, and which are ignored."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import final

from filtra_cli.config.datasets import MaskCoding
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.mask_counts import Counted, Tally
from filtra_cli.errors import InputError
from filtra_cli.io.masks.values import CHANNELS, GREY, value_name

NO_VALUE = -1
_BORDER_FRACTION = 0.7  # a value surrounds the rest if it has this much of the borders, which objects may cross
_VALUE = re.compile(r"#[0-9a-f]{6}|-?[0-9]{1,10}(\.[0-9]+)?(e[-+]?[0-9]{1,2})?", re.IGNORECASE)
_VOC_VOID = 0xE0E0C0
_MAX_SMALL_NUMBER = 99  # from class numbers up to this, 255 stands apart


def _space(tally: Tally) -> str:
    """What a pixel is read as: "colour", its palette "index", or a "grey" level."""
    colours = tally.counts("all", "colour")
    if any(colour % GREY for colour in colours):
        return "colour" if tally.by_colour else "index"
    if tally.by_colour or not tally.palette:
        return "grey"
    # A grey palette is only for show if it inverts, as ImageJ's does, or if index 0 is the commoner and yet not black.
    inverts = all(colour == (255 - index) * GREY for index, colour in tally.palette.items())
    zero_is_tinted = tally.palette.get(0, 0) > 0 and tally.counts("all", "index")[0] >= colours[0]
    return "index" if inverts or zero_is_tinted else "grey"


@final
class ValueSet:
    """The values that the masks have, in one space.

    Attributes:
        objects: Whether the task tells objects apart.
        pixels: The number of pixels with each value.
        background: Its value, which no mask need have, or `NO_VALUE`.
        warnings: What was assumed.
    """

    def __init__(self, tally: Tally, config: DataConfig, objects: bool) -> None:
        self.tally = tally
        self.config = config
        self.objects = objects
        self.warnings: list[str] = []
        self.space = _space(tally)
        self.pixels = self.counts("all")
        self.white = 255 * GREY if self.space == "colour" else 255
        words = [word.strip() for word in (config.ignore or "").split(",")]
        ignored_texts = [word for word in words if word.lower() not in ("", "none")]
        self.ignored = {self._named_value(text, "to be ignored") for text in ignored_texts}
        self.background = self._background()

    def counts(self, counted: Counted) -> Counter[int]:
        return self.tally.counts(counted, self.space)

    @property
    def kept(self) -> set[int]:
        """The values that are not ignored."""
        return self.pixels.keys() - self.ignored

    @property
    def drawn(self) -> set[int]:
        """The values that are neither ignored nor the background."""
        return self.kept - {self.background}

    def name(self, value: int) -> str:
        return value_name(value, self.space)

    def mask_with(self, value: int) -> str:
        """The name of a mask that has a value, to show the user."""
        masks = zip(self.tally.names, self.tally.values_by_mask(self.space), strict=True)
        return next((name for name, values in masks if value in values), self.tally.names[0])

    def coding(self, rule: str, values: Iterable[int]) -> MaskCoding:
        """The coding with a class for each of these values, and the background first."""
        ordered = tuple(sorted(values, key=lambda value: (value != self.background, value)))
        keeps_colours = rule in ("exact", "nearest")
        colours: tuple[int, ...] = ()
        if keeps_colours and self.space == "colour":
            colours = ordered
        elif keeps_colours and self.has_coloured_palette():
            colours = tuple(self.tally.palette.get(value, 0) for value in ordered)
        return MaskCoding(self.space, rule, ordered, tuple(sorted(self.ignored)), colours)

    def has_coloured_palette(self) -> bool:
        return self.space == "index" and any(colour % GREY for colour in self.tally.palette.values())

    # What the user names

    def _value_of_colour(self, colour: int) -> int:
        if self.space == "index":
            indices = {its_colour: index for index, its_colour in self.tally.palette.items()}
            return indices.get(colour, NO_VALUE)
        if self.space == "grey":
            return NO_VALUE if colour % GREY else colour // GREY
        return colour

    def _named_value(self, text: str, role: str) -> int:
        """The value that a setting such as `7` or `#808080` means."""
        if not _VALUE.fullmatch(text):
            raise InputError(f"'{text}', which is {role}, is no mask value. Give one such as 255 or '#e0e0c0'.")
        if text.startswith("#"):
            value = self._value_of_colour(int(text[1:], 16))
        else:
            number = int(float(text))
            value = number * GREY if self.space == "colour" else number
        if value not in self.pixels and not text.startswith("-"):
            self.warnings.append(f"No mask has the value {text}, which is {role}.")
        return value

    # The background

    def _surrounding_value(self) -> int | None:
        """The value that fills most of the masks and of their borders, if one does."""
        border = self.counts("border")
        value = max(self.kept, key=border.__getitem__, default=0)
        fills_borders = border[value] >= _BORDER_FRACTION * border.total()
        fills_masks = 2 * self.pixels[value] >= self.pixels.total()
        return value if fills_borders and fills_masks else None

    def _background(self) -> int:
        """Zero is the background by convention, and so is a value that surrounds the rest. If they differ, it stops."""
        if self.config.background == "none":
            return NO_VALUE
        if self.config.background is not None:
            return self._named_value(self.config.background, "to be the background")
        value = self._surrounding_value()
        if not value or len(self.kept) < 2:
            return 0
        name = self.name(value)
        only_against_background = self.objects or len(self.kept) == 2
        if 0 not in self.pixels and (only_against_background or self._is_usual_background(value)):
            self.warnings.append(
                f"The masks have no 0. The value {name} surrounds the rest, and is taken as the background. "
                "data.background names another, or none."
            )
            return value
        if only_against_background and 0 in self.kept and not self.config.literal:
            raise InputError(
                f"The background of {self.mask_with(value)} may be 0, or {name}, which fills most of the masks and of "
                f"their borders. Say which, with --set data.background=0 or --set 'data.background={name}'."
            )
        self.warnings.append(  # it is learned like any class, and only the averages of the scores differ
            f"The mask value {name} fills most of the masks and of their borders, and is taken as a class. "
            f"If it is the background, add --set 'data.background={name}'."
        )
        return 0

    def _is_usual_background(self, value: int) -> bool:
        """Whether it is 1, from which MATLAB and ilastik count, or white, a colour, or a channel of its own."""
        has_channels = any(CHANNELS in line for line in self.tally.file_warnings.lines())
        return value in (1, self.white) or self.space == "colour" or has_channels

    # The values that are ignored by convention

    def ignore_the_usual(self) -> None:
        """Unless the user names what to ignore: 255 among small numbers, VOC's void, and a declared no-data value."""
        if self.config.ignore is not None:
            return
        others = self.drawn - {255}
        stands_apart = 255 in self.drawn and self.white == 255 and max(others, default=255) <= _MAX_SMALL_NUMBER
        if stands_apart and self.tally.white_among_others:
            self._require_255_is_void(others)
            self._ignore(255, "The mask value 255 is ignored, as is usual. To learn it, pass --ignore none.")
        if self.space == "colour" and _VOC_VOID in self.drawn and len(self.drawn) > 1:
            self._ignore(_VOC_VOID, "The colour #e0e0c0 is ignored, as in Pascal VOC. To learn it, pass --ignore none.")
        declares_zero = self.tally.zero_is_no_data and 0 in self.pixels and self.config.background is None
        if declares_zero and len(self.drawn) > 1:
            self._ignore(
                0, "The masks declare 0 as no-data, so it is ignored. If it is the background, pass --ignore none."
            )

    def _ignore(self, value: int, warning: str) -> None:
        self.ignored.add(value)
        self.warnings.append(warning)

    def _require_255_is_void(self, classes: set[int]) -> None:
        """A void outlines objects, is a margin, or lies among several classes. Anything else may be a class."""
        contacts = self.tally.contacts(self.space)
        along_classes = sum(contacts[255, value] for value in classes)
        along_background = contacts[255, self.background]
        classes_along_background = sum(contacts[self.background, value] for value in classes)
        is_outline = min(along_classes, along_background) > classes_along_background
        is_margin = 2 * self.counts("border")[255] >= along_classes + along_background
        lies_among_classes = len(classes) > 1 and along_classes > 0
        if not (is_outline or is_margin or lies_among_classes or self.config.literal):
            raise InputError(
                f"The value 255 in {self.mask_with(255)} may be a class, or mark pixels to ignore. Pass --ignore none "
                "to learn it, or --ignore 255."
            )
