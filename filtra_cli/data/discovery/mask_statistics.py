"""Telling from all of a data set's masks how they stand for classes."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from filtra_cli.config.datasets import IGNORED, MaskCoding
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.mask_counts import NOISE, Tally
from filtra_cli.errors import InputError
from filtra_cli.io.masks.values import CHANNELS, GREY, Mask, class_table, points, value_name

_MANY = 32  # values, beyond which a mask is unlikely to hold classes
_WHITES = {1, 255, 65535}
_VOC_VOID = 0xE0E0C0


class MaskStatistics:
    """`coding` and `classes` are the result, `pixels` counts each class, and `warnings` say what was assumed.

    `names` has the class of each colour, where the data says. `instances` tells that each value is one object.
    With `objects`, that is what the user expects.
    """

    def __init__(
        self, masks: Iterable[Mask], config: DataConfig, names: dict[int, str] | None = None, objects: bool = False
    ) -> None:
        self.config, self.tally, self.names = config, Tally(objects), names or {}
        self.objects, self.instances = objects, False
        for mask in masks:
            self.tally.add(mask)
        self.warnings, self.space = self.tally.file_warnings.lines(), self._space()
        self.counts, self.white = self.tally.counts("all", self.space), 255 * GREY if self.space == "colour" else 255
        self.ignored = {
            self._value(word, "to be ignored") for word in (config.ignore or "").split(",") if word not in ("", "none")
        }
        self.background = self._background()
        self.coding = self._choose()
        self.pixels = self._pixels()
        self.classes = tuple(self.pixels)

    def _space(self) -> str:
        """A grey palette is only for show if it inverts, or if its first entry is the commoner and yet not black."""
        tally, colours, numbers = self.tally, self.tally.counts("all", "colour"), self.tally.counts("all", "index")
        if any(colour % GREY for colour in colours):
            return "colour" if tally.by_colour else "index"
        inverts = all(colour == (255 - number) * GREY for number, colour in tally.palette.items())
        stored = (
            tally.palette and not tally.by_colour and (inverts or (tally.palette.get(0) and numbers[0] >= colours[0]))
        )
        return "index" if stored else "grey"

    def _value(self, word: str, role: str) -> int:
        value = int(word[1:], 16) if word[0] == "#" else int(float(word)) * (GREY if self.space == "colour" else 1)
        if word[0] == "#" and self.space != "colour":
            by_colour = {colour: index for index, colour in self.tally.palette.items()}
            value = by_colour.get(value, -1) if self.space == "index" else -1 if value % GREY else value // GREY
        if value not in self.counts and word[0] != "-":
            self.warnings.append(f"No mask has the value {word}, which is {role}.")
        return value

    def _background(self) -> int:
        """Zero, unless the user says otherwise, or there is none and another value plainly surrounds the rest."""
        if self.config.background is not None:
            return (
                -1 if self.config.background == "none" else self._value(self.config.background, "to be the background")
            )
        rim, kept = self.tally.counts("rim", self.space), self.counts.keys() - self.ignored
        value = max(kept, key=rim.__getitem__, default=0)
        if not value or rim[value] < 0.7 * rim.total() or self.counts[value] < 0.5 * self.counts.total():
            return 0
        name, by_channel = value_name(value, self.space), any(CHANNELS in line for line in self.warnings)
        if (
            0 not in self.counts
            and len(kept) > 1
            and (len(kept) == 2 or self.space == "colour" or value == self.white or by_channel)
        ):
            self.warnings.append(
                f"The masks have no 0. The value {name} surrounds the rest, and is taken as the background. "
                "data.background names another, or none."
            )
            return value
        self.warnings.append(
            f"The mask value {name} fills most of the masks and of their edges, and is taken as a class. "
            f"If it is the background, add --set data.background={name}."
        )
        return 0

    def _has_instances(self, drawn: set[int]) -> bool:
        """Whether each value is one object, and objects are counted up in each mask or are many."""
        tally, most = self.tally, max(self.tally.sizes)
        counted = tally.numbered and most >= 4 and len(tally.sizes - {0}) > 1
        single = tally.pieces[True] >= 0.85 * tally.pieces.total()
        if self.objects:  # which may lie across each other, and so be in pieces
            return tally.by_object or counted or len(drawn) > _MANY or (single and most > 1)
        return tally.by_object or (single and (counted or most >= 8 or len(drawn) > _MANY))

    def _distances(self, values: Iterable[int], to: int) -> np.ndarray:
        return np.abs(points(np.array([*values]), self.space) - points(np.array(to), self.space)).max(1)

    def _levels(self) -> list[int]:
        """The values of calm areas, if all the others are only noise on them or lie along their edges."""
        calm, levels = self.tally.counts("calm", self.space), list[int]()
        values, counts = [*calm], np.array([*calm.values()], np.int64)
        while counts.sum() and len(levels) <= _MANY:
            near = self._distances(values, level := values[counts.argmax()]) <= 2 * NOISE
            levels += [level] * int(counts[near].sum() >= max(9, 2e-4 * calm.total()))
            counts[near] = 0
        others = self.counts.keys() - {*levels} - self.ignored
        total, edges, blends = (
            sum(map(self.tally.counts(kind, self.space).__getitem__, others)) for kind in ("all", "edge", "between")
        )
        thin = edges > 0.75 * total and blends > (0.3 if len(others) >= 8 else 0.8) * total
        return levels if others and 1 < len(levels) <= _MANY and (thin or self.tally.lossy) else []

    def _is_soft(self, drawn: set[int]) -> bool:
        """Whether it is black and white, with the greys of a JPEG or of smoothed edges in between."""
        dark, bright = (sum(n for value, n in self.counts.items() if value // 32 == eighth) for eighth in (0, 7))
        rest = sum(self.counts.values()) - dark - bright
        return len(drawn) > 16 and 224 <= max(drawn) <= 255 and rest < 2 * bright and rest < 0.15 * (dark + bright)

    def _blurred(self, drawn: set[int]) -> MaskCoding | None:
        """The coding of masks whose classes a JPEG or a resize has blurred."""
        if self.space == "index" or max(drawn) > self.white:
            return None
        levels = self._levels()
        if self.space == "grey" and len(levels) < 3 and self._is_soft(drawn) and not self.background:
            self.warnings.append("The masks have soft edges, as from JPEG or resizing. Above 127 is foreground.")
            return self._coding("bright", (0, 255))
        if levels:
            near = self._distances(levels, self.background) <= NOISE
            self.warnings.append(
                f"The masks are blurred, as by JPEG or resizing. Each pixel gets the nearest of {len(levels)} values."
            )
            return self._coding("nearest", np.where(near & (self.background >= 0), self.background, levels).tolist())
        if self.tally.lossy and len(self.counts) > 2:
            raise InputError(
                f"The masks in {self.config.path} were saved as JPEG, which has mixed up their values. "
                "Save them again from the originals, as PNG or TIFF."
            )
        return None

    def _coding(self, rule: str, values: Iterable[int]) -> MaskCoding:
        values, palette = tuple(sorted(values, key=lambda value: (value != self.background, value))), self.tally.palette
        colours = values if self.space == "colour" else ()
        if self.space == "index" and any(colour % GREY for colour in palette.values()):
            colours = tuple(palette.get(value, 0) for value in values)
        return MaskCoding(
            self.space, rule, values, tuple(sorted(self.ignored)), colours if rule in ("exact", "nearest") else ()
        )

    def _ignore_the_usual(self, drawn: set[int]) -> None:
        if self.tally.white_among_others and self.white == 255 in drawn and max(drawn - {255}, default=255) < 100:
            self.warnings.append("The mask value 255 is ignored, as is usual. To learn it, pass --ignore none.")
            self.ignored.add(255)
        if self.space == "colour" and _VOC_VOID in drawn and len(drawn) > 1:
            self.warnings.append("The colour #e0e0c0 is ignored, as in Pascal VOC. To learn it, pass --ignore none.")
            self.ignored.add(_VOC_VOID)
        if (
            self.tally.zero_is_no_data
            and 0 in self.counts
            and len(drawn - self.ignored) > 1
            and self.config.background is None
        ):
            self.warnings.append(
                "The masks declare 0 as no-data, so it is ignored. If it is the background, pass --ignore none."
            )
            self.ignored.add(0)

    def _choose(self) -> MaskCoding:
        guess, drawn = self.config.masks == "auto", self.counts.keys() - self.ignored - {self.background}
        if not drawn:
            raise InputError(f"The masks in {self.config.path} hold nothing but background.")
        if guess and (blurred := self._blurred(drawn)):
            return blurred
        if self.config.masks == "instances" or (guess and self._has_instances(drawn)):
            self.instances, self.background = True, max(0, self.background)
            if self.objects and self.config.ignore is None:
                self._ignore_the_usual(drawn)
            return self._coding("nonzero", (self.background, 0 if self.background else 255))
        if self.config.ignore is None:
            self._ignore_the_usual(drawn)
        kept, drawn = self.counts.keys() - self.ignored, drawn - self.ignored
        # Some may be saved as 0 and 1, and some as 0 and 255.
        two_tone = drawn <= _WHITES and (len(drawn) == 1 or max(self.tally.sizes) == 1)
        if guess and two_tone and self.background == 0 in kept and not self._coding("exact", kept).colours:
            return self._coding("nonzero", (0, 255 if len(drawn) > 1 else max(drawn)))
        if not 2 <= len(kept) < IGNORED:
            raise InputError(
                f"The masks in {self.config.path} have {len(kept):,} different value(s), and segmentation needs 2 to "
                f"{IGNORED - 1} classes. Save masks without loss; for numbered objects, add --set data.masks=instances."
            )
        blends, edges = (self.tally.counts(kind, self.space) for kind in ("between", "edge"))
        if rims := [
            value for value in sorted(drawn) if blends[value] > 0.4 * edges[value] > 0 and self.space == "grey"
        ]:
            self.warnings.append(
                f"The mask value {rims[0]} often lies as a thin rim between a lower and a higher one. If the masks "
                "were resized with interpolation, that rim is false: resize them again with the nearest neighbour."
            )
        return self._coding("exact", kept)

    def _name(self, number: int) -> str:
        coding, value = self.coding, self.coding.values[number]
        if value == self.background or coding.rule in ("nonzero", "bright"):
            return "foreground" if number else "background"
        return self.names.get(coding.colours[number] if coding.colours else value * GREY) or value_name(
            value, self.space
        )

    def _pixels(self) -> dict[str, int]:
        counts = np.bincount(class_table(np.array([*self.counts]), self.coding, ""), [*self.counts.values()], IGNORED)
        return {self._name(number): int(counts[number]) for number in range(len(self.coding.values))}

    def classes_by_mask(self) -> list[set[str]]:
        """Without the background."""
        tables = (class_table(values, self.coding, "").tolist() for values in self.tally.present(self.space))
        return [{self.classes[n] for n in table if n != IGNORED} - {"background"} for table in tables]


class _Drawn(MaskStatistics):
    def __init__(self, masks: Iterable[Mask], config: DataConfig, coding: MaskCoding, classes: tuple[str, ...]) -> None:
        self._given = coding
        self._classes = classes
        super().__init__(masks, replace(config, ignore=None, background="none"))

    def _choose(self) -> MaskCoding:
        self.background = 0 if self._classes[0] == "background" else -1
        if not self.counts.keys() - {self.background}:
            raise InputError(f"The polygons for {self.config.path} cover no pixel. Are they in its coordinates?")
        return self._given

    def _name(self, number: int) -> str:
        return self._classes[number]


def drawn_mask_statistics(
    masks: Iterable[Mask], config: DataConfig, coding: MaskCoding, classes: tuple[str, ...]
) -> MaskStatistics:
    """The statistics of masks that we drew from shapes, whose coding and classes are known."""
    return _Drawn(masks, config, coding, classes)
