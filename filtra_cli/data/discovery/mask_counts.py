"""What one pass over a data set's masks counts. `masks/codings.py` reads the meaning of their values from it."""

from collections import Counter
from typing import Literal, NamedTuple, final

import numpy as np

from filtra_cli.io.masks.layers import Overlap
from filtra_cli.io.masks.values import GREY, Mask, between, points
from filtra_cli.messages import WarningLog

NOISE = 12  # grey levels by which a JPEG's flat area may vary
_CORNER = 2048  # shapes are judged in a corner of this side, which bounds the time for a huge mask
_MAX_VALUES = 2**17  # in a counter, which bounds the memory for masks that are photographs
_MAX_VALUES_BY_MASK = 64  # the commonest values of each mask, by which the splits are stratified
_MAX_VALUES_IN_CONTACT = 128  # a mask with more holds no small class numbers, whose neighbours are of interest
_ENCLOSED_FRACTION = 0.9  # of an outline, along one other value. A nucleus may just touch the edge of its cell
_NUMBERING_SLACK = 1.2  # the highest number over the count of objects: a few may have been deleted

# All pixels; those on the image's border; those in a calm area, at an edge, or between a lower and a higher value;
# and one for each mask that has the value.
Counted = Literal["all", "border", "calm", "edge", "between", "masks"]
_SPACES = ("index", "colour")  # which of them is meant is known only once all masks have been seen


def single_pieces(mask: Mask) -> np.ndarray:
    """For each value above zero in a corner of the mask, whether its Euler number allows it to be one piece."""
    codes = mask.codes[:_CORNER, :_CORNER]
    equals_left = codes[:, 1:] == codes[:, :-1]
    equals_above = codes[1:] == codes[:-1]
    ends_square = equals_left[1:] & equals_left[:-1] & equals_above[:, 1:]

    def count(selected_codes: np.ndarray) -> np.ndarray:
        return np.bincount(selected_codes, minlength=len(mask.numbers))

    pixels = count(codes.ravel())
    links = count(codes[:, 1:][equals_left]) + count(codes[1:][equals_above])
    squares = count(codes[1:, 1:][ends_square])
    euler_numbers = pixels - links + squares
    return (euler_numbers <= 1)[(mask.numbers > 0) & (pixels > 0)]


def _border_counts(mask: Mask) -> np.ndarray:
    border = np.concatenate([mask.codes[0], mask.codes[-1], mask.codes[:, 0], mask.codes[:, -1]])
    return np.bincount(border, minlength=len(mask.numbers))


def _neighbourhood_counts(mask: Mask) -> dict[Counted, np.ndarray]:
    """For each value in a corner of the mask, how many of its pixels are calm, at an edge, and in between."""
    from scipy import ndimage

    codes = mask.codes[:_CORNER, :_CORNER]
    is_colour = mask.colours is not None and not mask.indexed
    image = points(mask.numbers, "colour" if is_colour else "grey").astype(np.int32)[codes]
    gradient = ndimage.morphological_gradient(image, (3, 3, 1)).max(2)
    selections: dict[Counted, np.ndarray] = {
        "calm": gradient <= NOISE,
        "edge": gradient > 0,
        "between": between(image.sum(2), 3),
    }
    return {name: np.bincount(codes[selected], minlength=len(mask.numbers)) for name, selected in selections.items()}


class _Contacts(NamedTuple):
    """The length in pixels of the outline between each of `codes` and its `neighbour`. Pairs come both ways round."""

    codes: np.ndarray
    neighbours: np.ndarray
    lengths: np.ndarray


def _contacts(mask: Mask) -> _Contacts:
    codes = mask.codes[:_CORNER, :_CORNER]
    base = len(mask.numbers)
    pairs = []
    for first, second in ((codes[1:], codes[:-1]), (codes[:, 1:], codes[:, :-1])):
        differ = first != second
        first_codes = first[differ].astype(np.int64)
        second_codes = second[differ].astype(np.int64)
        pairs += [first_codes * base + second_codes, second_codes * base + first_codes]
    distinct_pairs, lengths = np.unique(np.concatenate(pairs), return_counts=True)
    return _Contacts(distinct_pairs // base, distinct_pairs % base, lengths)


def _stored_as(space: str) -> tuple[str, int]:
    """The space in which values are counted, and their unit there. A grey is counted as its colour."""
    if space == "index":
        return "index", 1
    return "colour", GREY if space == "grey" else 1


def _pairs_in(counters: dict[str, Counter[tuple[int, int]]], space: str) -> Counter[tuple[int, int]]:
    stored_space, unit = _stored_as(space)
    return Counter({(first // unit, second // unit): n for (first, second), n in counters[stored_space].items()})


@final
class Tally:
    """Counts over all masks.

    Attributes:
        names: Each mask's name.
        palette: The colour of each index.
        value_counts: The numbers of values above zero that the masks have.
        pieces: How many values are one piece (True) and how many are more, in masks with several values.
        overlap: The greatest overlap between the files or channels of a mask.
        by_colour: Whether only the colours mean anything, as there is no palette, or the palettes disagree.
        by_object: Whether a mask has a file for each object.
        lossy: Whether the compression of a mask changes values.
        numbered: Whether the values of each mask run from 1, with few gaps.
        white_among_others: Whether a mask has 255 and another value above zero.
        zero_is_no_data: Whether every mask declares so.
    """

    def __init__(self, objects: bool = False) -> None:
        self.names: list[str] = []
        self.palette: dict[int, int] = {}
        self.value_counts: set[int] = set()
        self.pieces: Counter[bool] = Counter()
        self.overlap: Overlap | None = None
        self.file_warnings = WarningLog()
        self.by_colour = False
        self.by_object = False
        self.lossy = False
        self.numbered = True
        self.white_among_others = False
        self.zero_is_no_data = True
        self._several = 2 if objects else 3  # values in a mask, from which they may number objects
        self._counters: dict[tuple[Counted, str], Counter[int]] = {}
        self._contacts: dict[str, Counter[tuple[int, int]]] = {space: Counter() for space in _SPACES}
        self._enclosures: dict[str, Counter[tuple[int, int]]] = {space: Counter() for space in _SPACES}
        self._values_by_mask: dict[str, list[np.ndarray]] = {space: [] for space in _SPACES}

    def add(self, mask: Mask) -> None:
        self.names.append(mask.name)
        self.file_warnings.add(mask.name, mask.file_warnings)
        self._add_pixels(mask)
        if mask.angles is not None:  # it was drawn from shapes, so nothing is in doubt
            return
        self._add_palette(mask)
        drawn = mask.numbers[mask.numbers > 0]
        self.value_counts.add(len(drawn))
        self.numbered &= drawn.max(initial=0) <= _NUMBERING_SLACK * len(drawn)
        self.white_among_others |= len(drawn) > 1 and 255 in mask.values("index" if mask.indexed else "grey")
        self.lossy |= mask.lossy
        self.by_object |= mask.by_object
        self.zero_is_no_data &= mask.zero_is_no_data
        if len(drawn) >= self._several:
            self.pieces.update(single_pieces(mask).tolist())
        if len(mask.numbers) > 2 and not mask.lossy:
            self._add_contacts(mask)
        if mask.overlap and (self.overlap is None or mask.overlap > self.overlap):
            self.overlap = mask.overlap

    def _add_pixels(self, mask: Mask) -> None:
        counts: dict[Counted, np.ndarray] = {
            "all": mask.counts,
            "border": _border_counts(mask),
            "calm": mask.counts,
            "masks": np.minimum(mask.counts, 1),
        }
        if len(mask.numbers) > 2 and mask.angles is None:
            counts |= _neighbourhood_counts(mask)
        commonest = np.argsort(-mask.counts)[:_MAX_VALUES_BY_MASK]
        for space in _SPACES:
            values = mask.values(space)
            self._values_by_mask[space].append(values[commonest])
            for counted, counts_by_code in counts.items():
                counter = self._counters.setdefault((counted, space), Counter())
                if len(counter) < _MAX_VALUES:
                    for value, count in zip(values.tolist(), counts_by_code.tolist(), strict=True):
                        counter[value] += count

    def _add_palette(self, mask: Mask) -> None:
        if mask.colours is None:
            return
        if not mask.indexed:
            self.by_colour = True
            return
        for index, colour in zip(mask.numbers.tolist(), mask.colours.tolist(), strict=True):
            if index >= 0 and self.palette.setdefault(index, colour) != colour:
                self.by_colour = True

    def _add_contacts(self, mask: Mask) -> None:
        contacts = _contacts(mask)
        outline_lengths = np.bincount(contacts.codes, contacts.lengths, len(mask.numbers)) + _border_counts(mask)
        is_enclosed = contacts.lengths >= _ENCLOSED_FRACTION * outline_lengths[contacts.codes]
        for space in _SPACES:
            values = mask.values(space)
            pairs = np.stack([values[contacts.codes], values[contacts.neighbours]], 1)
            if len(self._enclosures[space]) < _MAX_VALUES:
                self._enclosures[space].update(map(tuple, pairs[is_enclosed].tolist()))
            if len(mask.numbers) <= _MAX_VALUES_IN_CONTACT and len(self._contacts[space]) < _MAX_VALUES:
                for (value, neighbour), length in zip(pairs.tolist(), contacts.lengths.tolist(), strict=True):
                    self._contacts[space][value, neighbour] += length

    def counts(self, counted: Counted, space: str) -> Counter[int]:
        """The count of each value, without the missing pixels."""
        stored_space, unit = _stored_as(space)
        counter = self._counters.get((counted, stored_space), Counter())
        return Counter({value // unit: count for value, count in counter.items() if value >= 0 and count})

    def contacts(self, space: str) -> Counter[tuple[int, int]]:
        """The length in pixels of the outline between two values, in masks of three or more."""
        return _pairs_in(self._contacts, space)

    def enclosures(self, space: str) -> Counter[tuple[int, int]]:
        """The number of masks in which the first value lies inside the second."""
        return _pairs_in(self._enclosures, space)

    def values_by_mask(self, space: str) -> list[np.ndarray]:
        """The commonest values of each mask."""
        stored_space, unit = _stored_as(space)
        return [values // unit for values in self._values_by_mask[stored_space]]
