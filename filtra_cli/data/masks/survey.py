"""Telling from all of a data set's masks how they stand for classes."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from filtra_cli.config.datasets import IGNORED, MaskCoding
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.masks.values import GREY, Mask, value_name
from filtra_cli.errors import InputError

_MANY = 32  # values, beyond which a mask is unlikely to hold classes
_MOST_KEPT = 2**17
_WHITES = {1, 255, 65535}


def _single_pieces(mask: Mask) -> np.ndarray:
    """For each value but zero in a corner of the mask, whether its Euler number allows it to be one piece."""
    codes = mask.codes[:2048, :2048]
    across, down = codes[:, 1:] == codes[:, :-1], codes[1:] == codes[:-1]
    squares = across[1:] & across[:-1] & down[:, 1:]
    parts = codes.ravel(), codes[:, 1:][across], codes[1:][down], codes[1:, 1:][squares]
    pixels, beside, above, blocks = (np.bincount(part, minlength=len(mask.numbers)) for part in parts)
    return (pixels - beside - above + blocks <= 1)[(mask.numbers > 0) & (pixels > 0)]


class MaskSurvey:
    """`coding` and `classes` are the result, `pixels` counts each class, and `notices` say what was assumed."""

    def __init__(self, masks: Iterable[Mask], config: DataConfig) -> None:
        self.config, self.notices = config, list[str]()
        self._counts = {space: Counter[int]() for space in ("index", "colour")}
        self._palette: dict[int, int] = {}
        self._sizes, self._pieces = set[int](), Counter[bool]()
        self._by_colour, self._numbered, self._white_among_others = False, True, False
        for mask in masks:
            self._note(mask)
        coloured = any(colour % GREY for colour in self._counts["colour"] if colour > 0)
        self.space = "grey" if not coloured else "colour" if self._by_colour else "index"
        counts = self._counts["index" if self.space == "index" else "colour"]
        self.counts = {value // GREY if self.space == "grey" else value: n for value, n in counts.items() if value >= 0}
        self.coding = self._choose()
        self.pixels = self._pixels()
        self.classes = tuple(self.pixels)

    def _note(self, mask: Mask) -> None:
        for space, counts in self._counts.items():
            if len(counts) < _MOST_KEPT:
                counts.update(dict(zip(mask.values(space).tolist(), mask.counts.tolist(), strict=True)))
        if mask.colours is not None:
            pairs = zip(mask.numbers.tolist(), mask.colours.tolist(), strict=True) if mask.indexed else ()
            # Where palettes disagree, only the colours mean anything.
            self._by_colour |= not mask.indexed or any(self._palette.setdefault(n, c) != c for n, c in pairs)
        drawn = mask.numbers[mask.numbers > 0]
        self._sizes.add(len(drawn))
        self._numbered &= drawn.max(initial=0) <= 1.2 * len(drawn)
        self._white_among_others |= len(drawn) > 1 and 255 in mask.values("index" if mask.indexed else "grey")
        if len(drawn) > 2:
            self._pieces.update(_single_pieces(mask).tolist())

    def _asked_to_ignore(self) -> set[int]:
        ignored = set()
        for word in filter(None, (self.config.ignore or "").removeprefix("none").split(",")):
            value = int(word[1:], 16) if word[0] == "#" else int(float(word)) * (GREY if self.space == "colour" else 1)
            if word[0] == "#" and self.space != "colour":
                by_colour = {colour: index for index, colour in self._palette.items()}
                value = by_colour.get(value, -1) if self.space == "index" else -1 if value % GREY else value // GREY
            if value not in self.counts and word[0] != "-":
                self.notices.append(f"No mask has the value {word}, which is to be ignored.")
            ignored.add(value)
        return ignored

    def _is_soft(self, drawn: set[int]) -> bool:
        """Whether it is black and white, with the greys of a JPEG or of smoothed edges in between."""
        dark, bright = (sum(n for value, n in self.counts.items() if value // 32 == eighth) for eighth in (0, 7))
        rest = sum(self.counts.values()) - dark - bright
        return len(drawn) > 16 and 224 <= max(drawn) <= 255 and rest < 2 * bright and rest < 0.15 * (dark + bright)

    def _has_instances(self, drawn: set[int]) -> bool:
        """Whether each value is one object, and objects are counted up in each mask or are very many."""
        most, single = max(self._sizes), self._pieces[True] >= 0.85 * self._pieces.total()
        counted = self._numbered and most >= 4 and (len(self._sizes - {0}) > 1 or most >= 8)
        return single and (counted or len(drawn) > _MANY)

    def _choose(self) -> MaskCoding:
        ignored, guess = self._asked_to_ignore(), self.config.masks == "auto"
        drawn = self.counts.keys() - ignored - {0}
        white = 255 * GREY if self.space == "colour" else 255
        binary = MaskCoding(self.space, "nonzero", (0, 255), tuple(sorted(ignored)))
        if not drawn:
            raise InputError(f"The masks in {self.config.path} hold nothing but background.")
        if guess and self.space == "grey" and self._is_soft(drawn):
            self.notices.append("The masks have soft edges, as from JPEG or resizing. Above 127 is foreground.")
            return replace(binary, rule="bright")
        if self.config.masks == "instances" or (guess and self._has_instances(drawn)):
            self.notices.append(
                f"The masks number instances, up to {max(self._sizes):,} in one, which all become foreground. "
                "If the numbers are classes, add --set data.masks=classes."
            )
            return binary
        if self.config.ignore is None and self._white_among_others and white == 255 and max(drawn - {255}) < 100:
            self.notices.append("The mask value 255 is ignored, as is usual. To learn it, pass --ignore none.")
            drawn, ignored = drawn - {255}, ignored | {255}
        # Some may be saved as 0 and 1, and some as 0 and 255.
        two_tone = drawn <= _WHITES and (len(drawn) == 1 or max(self._sizes) == 1)
        if guess and two_tone and self.space == "grey" and 0 in self.counts.keys() - ignored:
            return MaskCoding("grey", "nonzero", (0, 255 if len(drawn) > 1 else max(drawn)), tuple(sorted(ignored)))
        values = tuple(sorted(self.counts.keys() - ignored))
        if not 2 <= len(values) < IGNORED:
            raise InputError(
                f"The masks in {self.config.path} have {len(values):,} different value(s), and a segmenter has 2 to "
                f"{IGNORED - 1} classes. Save masks without loss; for numbered objects, add --set data.masks=instances."
            )
        colours = {"colour": values, "index": tuple(self._palette.get(value, 0) for value in values)}.get(
            self.space, ()
        )
        return MaskCoding(self.space, "exact", values, tuple(sorted(ignored)), colours)

    def _pixels(self) -> dict[str, int]:
        coding = self.coding
        if coding.rule != "exact":
            kept = {value: n for value, n in self.counts.items() if value not in coding.ignored}
            front = sum(n for value, n in kept.items() if value > (127 if coding.rule == "bright" else 0))
            return {"background": sum(kept.values()) - front, "foreground": front}
        return {value_name(value, self.space) if value else "background": self.counts[value] for value in coding.values}
