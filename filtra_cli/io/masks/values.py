"""A mask's values, and turning them into class numbers."""

from dataclasses import dataclass, replace

import numpy as np

from filtra_cli.config.datasets import IGNORED, MaskCoding
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData

GREY = 0x010101  # the colour of the grey level 1
CHANNELS = "a channel or page for each class, which are numbered from 1"


def _packed(red: np.ndarray, green: np.ndarray, blue: np.ndarray) -> np.ndarray:
    return red.astype(np.int32) << 16 | green.astype(np.int32) << 8 | blue


@dataclass(frozen=True)
class Mask:
    """Each pixel's code is a place in `numbers`, which has the distinct values, and in their `counts`.

    `colours` has those of a palette or colour mask, as 0xRRGGBB. The number of a missing pixel is -1.
    `by_object` says that it was put together from a file for each object. One that was drawn from polygons has
    a code for each of them, and their `angles`; its numbers then need not be distinct.
    """

    name: str
    codes: np.ndarray
    numbers: np.ndarray
    counts: np.ndarray
    colours: np.ndarray | None
    indexed: bool
    lossy: bool = False
    zero_is_no_data: bool = False
    by_object: bool = False
    notes: tuple[str, ...] = ()
    angles: np.ndarray | None = None

    def values(self, space: str) -> np.ndarray:
        """The distinct values, as a `MaskCoding` with that space knows them."""
        if space == "index" or (space == "grey" and self.colours is None):
            return self.numbers
        colours = self.numbers * GREY if self.colours is None else self.colours
        return np.where(self.numbers < 0, -1, colours if space == "colour" else -(-colours // GREY))

    def classes(self, coding: MaskCoding) -> np.ndarray:
        classes = class_table(self.values(coding.space), coding, self.name)[self.codes]
        if coding.rule == "nearest" and len(coding.values) > 2:  # a blurred edge may pass through a third class
            levels = np.append(points(np.array(coding.values), coding.space).sum(1), np.zeros(256)).astype(np.int32)
            classes[between(levels[classes], 5)] = IGNORED
        return classes


def class_table(values: np.ndarray, coding: MaskCoding, name: str) -> np.ndarray:
    """The class of each of a mask's distinct values."""
    ignored = (values < 0) | np.isin(values, coding.ignored)
    if coding.rule == "exact":
        numbers = {value: number for number, value in enumerate(coding.values)}
        if unknown := set(values[~ignored].tolist()) - numbers.keys():
            value = value_name(min(unknown), coding.space)
            raise InputError(f"The mask {name} has the value {value}, which the network was not trained on.")
        table = np.array([numbers.get(value, 0) for value in values.tolist()])
    elif coding.rule == "nearest":
        table = (
            np.abs(points(values, coding.space)[:, None] - points(np.array(coding.values), coding.space))
            .sum(2)
            .argmin(1)
        )
    else:
        table = values > 127 if coding.rule == "bright" else values != coding.values[0]
    return np.where(ignored, IGNORED, table).astype(np.uint8)


def points(values: np.ndarray, space: str) -> np.ndarray:
    """Values with their channels on a new last axis."""
    return values[..., None] >> np.array([16, 8, 0]) & 255 if space == "colour" else values[..., None]


def between(values: np.ndarray, side: int) -> np.ndarray:
    """The pixels with both a lower and a higher one in the square around them."""
    from scipy import ndimage

    return (ndimage.minimum_filter(values, side) < values) & (values < ndimage.maximum_filter(values, side))


def value_name(value: int, space: str) -> str:
    return f"#{value:06x}" if space == "colour" else str(value)


def _whole(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype.kind != "f":
        return values
    if (values != np.rint(values)).any():
        if not 0 <= values.min() <= values.max() <= 1:
            raise InputError(f"The mask {name} holds fractions beyond 0 to 1, which name no classes. Was it resized?")
        values = np.rint(values * 255)
    return values.astype(np.int64)


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `np.unique` with inverse and counts, but a few rows at a time, since a mask may be huge."""
    strips = np.array_split(values, -(-values.size // 2**22))
    numbers = np.unique(np.concatenate([np.unique(strip) for strip in strips]))
    parts = [np.searchsorted(numbers, strip).astype(np.min_scalar_type(len(numbers))) for strip in strips]
    counts = np.sum([np.bincount(part.ravel(), minlength=len(numbers)) for part in parts], 0)
    return numbers.astype(np.int64), np.concatenate(parts), counts


def _by_channel(image: ImageData, values: np.ndarray) -> np.ndarray:
    if any(len(np.unique(band[band != 0])) > 1 for band in values):
        raise InputError(
            f"The mask {image.name} has {len(values)} bands. Give it one, 8-bit colours, or one of 0 and 1 for each "
            "class. If it is a stack, choose with --plane."
        )
    marked = values != 0
    image.notes += [CHANNELS, *["channels that overlap; the last one counts"] * bool((marked.sum(0) > 1).any())]
    return np.where(marked.any(0), len(values) - marked[::-1].argmax(0), 0)


def flattened(image: ImageData) -> tuple[np.ndarray, bool]:
    """One whole number for each pixel, or -1 where it is missing; and whether the numbers are colours."""
    if image.clear is not None and image.palette is None:  # nothing is drawn where a mask is clear
        image.values = np.where(image.clear, 0, image.values)
    kept = replace(image, no_data=image.no_data or None)  # whether zero is missing, all masks together must tell
    missing, grey = kept.missing(), image.is_grey()
    values = image.values if missing is None else np.where(missing, 0, image.values)
    coloured = not grey and len(values) == 3 and values.dtype == np.uint8
    flat = _packed(*values) if coloured else _whole(values[0], image.name) if grey else _by_channel(image, values)
    return flat if missing is None else np.where(missing[0], -1, flat.astype(np.int64)), coloured


def mask_of(image: ImageData, values: np.ndarray, coloured: bool, by_object: bool = False) -> Mask:
    numbers, codes, counts = _distinct(values)
    colours = numbers if coloured else None
    if image.palette is not None:
        colours = _packed(*image.palette[numbers.clip(0), :3].T)
    facts = image.palette is not None, image.lossy, image.no_data == 0, by_object
    return Mask(image.name, codes, numbers, counts, colours, *facts, tuple(image.notes))
