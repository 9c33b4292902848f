"""What one pass over a data set's masks counts, for `survey.py` to judge."""

from collections import Counter

import numpy as np

from filtra_cli.io.masks.values import GREY, Mask, between, points
from filtra_cli.messages import WarningLog

_MOST_KEPT, _CORNER = 2**17, 2048
NOISE = 12  # grey levels by which a JPEG's flat area may vary


def single_pieces(mask: Mask) -> np.ndarray:
    """For each value but zero in a corner of the mask, whether its Euler number allows it to be one piece."""
    codes = mask.codes[:_CORNER, :_CORNER]
    across, down = codes[:, 1:] == codes[:, :-1], codes[1:] == codes[:-1]
    squares = across[1:] & across[:-1] & down[:, 1:]
    parts = codes.ravel(), codes[:, 1:][across], codes[1:][down], codes[1:, 1:][squares]
    pixels, beside, above, blocks = (np.bincount(part, minlength=len(mask.numbers)) for part in parts)
    return (pixels - beside - above + blocks <= 1)[(mask.numbers > 0) & (pixels > 0)]


def _surroundings(mask: Mask) -> dict[str, np.ndarray]:
    """For each value in a corner of the mask, how many pixels are in a calm area, at an edge, and in between."""
    from scipy import ndimage

    codes, coloured = mask.codes[:_CORNER, :_CORNER], mask.colours is not None and not mask.indexed
    image = points(mask.numbers, "colour" if coloured else "grey").astype(np.int32)[codes]
    spread = ndimage.morphological_gradient(image, (3, 3, 1)).max(2)
    kinds = {"calm": spread <= NOISE, "edge": spread > 0, "between": between(image.sum(2), 3)}
    return {name: np.bincount(codes[where], minlength=len(mask.numbers)) for name, where in kinds.items()}


def _kept_as(space: str) -> tuple[str, int]:
    """A grey is kept as a colour, which is that many times as large."""
    return "index" if space == "index" else "colour", GREY if space == "grey" else 1


class Tally:
    """Pixels are counted by their value, both as an `index` and as a `colour`, since the space is not yet known."""

    def __init__(self, objects: bool = False) -> None:
        self._several = 2 if objects else 3  # values in a mask, from which they may number objects
        self._counted: dict[tuple[str, str], Counter[int]] = {}
        self._present: list[dict[str, np.ndarray]] = []  # the commonest values of each mask
        self.palette: dict[int, int] = {}
        self.sizes, self.pieces, self.file_warnings = set[int](), Counter[bool](), WarningLog()
        self.by_colour = self.white_among_others = self.lossy = self.by_object = False
        self.numbered = self.zero_is_no_data = True

    def add(self, mask: Mask) -> None:
        rim = np.concatenate([mask.codes[0], mask.codes[-1], mask.codes[:, 0], mask.codes[:, -1]])
        kinds = {"all": mask.counts, "rim": np.bincount(rim, minlength=len(mask.numbers))}
        kinds |= _surroundings(mask) if len(mask.numbers) > 2 and mask.angles is None else {"calm": mask.counts}
        values = {space: mask.values(space) for space in ("index", "colour")}
        for kind, counts in kinds.items():
            for space, its_values in values.items():
                if len(counter := self._counted.setdefault((kind, space), Counter())) < _MOST_KEPT:
                    for value, count in zip(its_values.tolist(), counts.tolist(), strict=True):
                        counter[value] += count
        self._present.append({space: its_values[np.argsort(-mask.counts)[:64]] for space, its_values in values.items()})
        if mask.colours is not None:
            pairs = zip(mask.numbers.tolist(), mask.colours.tolist(), strict=True) if mask.indexed else ()
            # Where palettes disagree, only the colours mean anything.
            self.by_colour |= not mask.indexed or any(self.palette.setdefault(n, c) != c for n, c in pairs if n >= 0)
        drawn = mask.numbers[mask.numbers > 0]
        self.sizes.add(len(drawn))
        self.numbered &= drawn.max(initial=0) <= 1.2 * len(drawn)
        self.white_among_others |= len(drawn) > 1 and 255 in mask.values("index" if mask.indexed else "grey")
        self.lossy, self.by_object = self.lossy or mask.lossy, self.by_object or mask.by_object
        self.zero_is_no_data &= mask.zero_is_no_data
        self.file_warnings.add(mask.name, mask.file_warnings)
        if len(drawn) >= self._several and mask.angles is None:
            self.pieces.update(single_pieces(mask).tolist())

    def counts(self, kind: str, space: str) -> Counter[int]:
        """Of `all` pixels, those on the `rim`, or a kind of `_surroundings`; without the missing ones."""
        kept, unit = _kept_as(space)
        counter = self._counted.get((kind, kept), Counter())
        return Counter({value // unit: count for value, count in counter.items() if value >= 0 and count})

    def present(self, space: str) -> list[np.ndarray]:
        kept, unit = _kept_as(space)
        return [values[kept] // unit for values in self._present]
