"""Reading a mask, and turning its values into class numbers."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from filtra_cli.config.datasets import IGNORED, MaskCoding
from filtra_cli.config.schema import DataConfig
from filtra_cli.data import readers
from filtra_cli.errors import InputError

GREY = 0x010101  # the colour of the grey level 1


def _packed(red: np.ndarray, green: np.ndarray, blue: np.ndarray) -> np.ndarray:
    return red.astype(np.int32) << 16 | green.astype(np.int32) << 8 | blue


@dataclass(frozen=True)
class Mask:
    """Each pixel's code is a place in `numbers`, which has the distinct values, and in their `counts`.

    `colours` has those of a palette or colour mask, as 0xRRGGBB. The number of a missing pixel is -1.
    """

    name: str
    codes: np.ndarray
    numbers: np.ndarray
    counts: np.ndarray
    colours: np.ndarray | None
    indexed: bool

    def values(self, space: str) -> np.ndarray:
        """The distinct values, as a `MaskCoding` with that space knows them."""
        if space == "index" or (space == "grey" and self.colours is None):
            return self.numbers
        colours = self.numbers * GREY if self.colours is None else self.colours
        return np.where(self.numbers < 0, -1, colours if space == "colour" else -(-colours // GREY))

    def classes(self, coding: MaskCoding) -> np.ndarray:
        values = self.values(coding.space)
        ignored = (values < 0) | np.isin(values, coding.ignored)
        if coding.rule == "exact":
            numbers = {value: number for number, value in enumerate(coding.values)}
            if unknown := set(values[~ignored].tolist()) - numbers.keys():
                name = value_name(min(unknown), coding.space)
                raise InputError(f"The mask {self.name} has the value {name}, which the network was not trained on.")
            table = np.array([numbers.get(value, 0) for value in values.tolist()])
        else:
            table = values > (127 if coding.rule == "bright" else 0)
        return np.where(ignored, IGNORED, table).astype(np.uint8)[self.codes]


def value_name(value: int, space: str) -> str:
    return f"#{value:06x}" if space == "colour" else str(value)


def _whole(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype.kind != "f":
        return values
    if (values != np.rint(values)).any():
        if not 0 <= values.min() <= values.max() <= 1:
            raise InputError(f"The mask {name} holds fractions beyond 0 to 1, which name no classes.")
        values = np.rint(values * 255)
    return values.astype(np.int64)


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `np.unique` with inverse and counts, but a few rows at a time, since a mask may be huge."""
    strips = np.array_split(values, -(-values.size // 2**22))
    numbers = np.unique(np.concatenate([np.unique(strip) for strip in strips]))
    parts = [np.searchsorted(numbers, strip).astype(np.min_scalar_type(len(numbers))) for strip in strips]
    counts = np.sum([np.bincount(part.ravel(), minlength=len(numbers)) for part in parts], 0)
    return numbers.astype(np.int64), np.concatenate(parts), counts


def read_mask(path: Path, config: DataConfig) -> Mask:
    # A mask for a projected stack is flat; one for a single plane may be a stack too.
    plane = None if config.plane == "all" else "max" if config.plane == "mean" else config.plane
    picture = readers.read(path, readers.Choice(plane=plane, indices=True))
    if picture.absent is not None and picture.palette is None:  # nothing is drawn where a mask is clear
        picture.values = np.where(picture.absent, 0, picture.values)
    picture.absent, picture.no_data = None, picture.no_data or None  # a map's masks often call background no-data
    coloured, missing = not picture.is_grey(), picture.missing()
    if coloured and (len(picture.values) != 3 or picture.values.dtype != np.uint8):
        raise InputError(f"The mask {path} has {len(picture.values)} bands. Give it one, or 8-bit colours.")
    values = picture.values if missing is None else np.where(missing, 0, picture.values)
    values = _packed(*values) if coloured else _whole(values[0], str(path))
    numbers, codes, counts = _distinct(values if missing is None else np.where(missing[0], -1, values.astype(np.int64)))
    colours = numbers if coloured else None
    if picture.palette is not None:
        colours = _packed(*picture.palette[numbers.clip(0), :3].T)
    return Mask(str(path), codes, numbers, counts, colours, picture.palette is not None)
