"""A mask's values, and turning them into class numbers.

A value is read in one of three spaces: "index" is the stored number, "grey" a grey level, and "colour" 0xRRGGBB.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, final

import numpy as np

from filtra_cli.config.datasets import IGNORED, MaskCoding
from filtra_cli.errors import InputError
from filtra_cli.io.images.raster import ImageData
from filtra_cli.io.masks.layers import Layer, Overlap, merge

MISSING = -1
GREY = 0x010101  # times a grey level, this is its colour
CHANNELS = "a channel or page for each class, which are numbered from 1"
_BLURRED_EDGE_PIXELS = 5  # the width of the neighbourhood in which a blurred edge is looked for
MID_GREY = 127
_STRIP_PIXELS = 2**22  # few enough that a temporary copy of a strip is small


@final
@dataclass(frozen=True)
class Mask:
    """A mask as its distinct values, and for each pixel the position of its value among them.

    Attributes:
        codes: For each pixel, an index into `numbers`, `counts`, `colours` and `angles`.
        numbers: The stored values, with `MISSING` for no-data. A mask drawn from polygons has an entry for each
            polygon, so that values may repeat.
        counts: The number of pixels with each code.
        colours: Each code's colour as 0xRRGGBB, in a palette or colour mask.
        indexed: Whether the file has a palette.
        lossy: Whether the file's compression changes values.
        zero_is_no_data: Whether the file declares zero as its no-data value.
        by_object: Whether it was put together from a file for each object.
        file_warnings: Warnings. Each completes the sentence "NAME has ...".
        angles: Each polygon's angle in degrees.
        overlap: The greatest overlap between the files or channels that it was put together from.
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
    file_warnings: tuple[str, ...] = ()
    angles: np.ndarray | None = None
    overlap: Overlap | None = None

    def values(self, space: str) -> np.ndarray:
        """Each code's value in the space "index", "grey" or "colour"."""
        if space == "index" or (space == "grey" and self.colours is None):
            return self.numbers
        values = self.numbers * GREY if self.colours is None else self.colours
        if space == "grey":
            values = np.ceil(values / GREY).astype(values.dtype)  # rounded up, so that only black is zero
        return np.where(self.numbers < 0, MISSING, values)

    def classes(self, coding: MaskCoding) -> np.ndarray:
        """Each pixel's class number or `IGNORED`, as uint8 shaped (y, x)."""
        classes = class_table(self.values(coding.space), coding, self.name)[self.codes]
        if coding.rule == "nearest" and len(coding.values) > 2:
            # A blurred edge between two classes passes through the brightness of a third. Ignore such pixels.
            brightness = np.zeros(IGNORED + 1, np.int32)
            brightness[: len(coding.values)] = points(np.array(coding.values), coding.space).sum(1)
            classes[between(brightness[classes], _BLURRED_EDGE_PIXELS)] = IGNORED
        return classes


def class_table(values: np.ndarray, coding: MaskCoding, name: str) -> np.ndarray:
    """The class number, or `IGNORED`, of each of the distinct values of the mask `name`."""
    ignored = (values < 0) | np.isin(values, coding.ignored)
    if coding.rule == "exact":
        class_by_value = {value: number for number, value in enumerate(coding.values)}
        unknown = set(values[~ignored].tolist()) - class_by_value.keys()
        if unknown:
            value = value_name(min(unknown), coding.space)
            raise InputError(f"The mask {name} has the value {value}, which the network was not trained on.")
        classes = np.array([class_by_value.get(value, 0) for value in values.tolist()])
    elif coding.rule == "nearest":
        differences = points(values, coding.space)[:, None] - points(np.array(coding.values), coding.space)
        classes = np.abs(differences).sum(2).argmin(1)  # by Manhattan distance
    elif coding.rule == "bright":
        classes = values > MID_GREY
    else:
        classes = values != coding.values[0]
    return np.where(ignored, IGNORED, classes).astype(np.uint8)


def points(values: np.ndarray, space: str) -> np.ndarray:
    """Values with their components on a new last axis: red, green and blue for colours, and otherwise one."""
    if space == "colour":
        return (values[..., None] >> np.array([16, 8, 0])) & 255
    return values[..., None]


def _pack_colours(red: np.ndarray, green: np.ndarray, blue: np.ndarray) -> np.ndarray:
    return (red.astype(np.int32) << 16) | (green.astype(np.int32) << 8) | blue


def between(values: np.ndarray, side: int) -> np.ndarray:
    """Which pixels have both a lower and a higher value in the square of that side around them."""
    from scipy import ndimage

    return (ndimage.minimum_filter(values, side) < values) & (values < ndimage.maximum_filter(values, side))


def value_name(value: int, space: str) -> str:
    return f"#{value:06x}" if space == "colour" else str(value)


def _as_integers(values: np.ndarray, name: str) -> np.ndarray:
    """Fractions from 0 to 1 become grey levels."""
    if values.dtype.kind != "f":
        return values
    if (values != np.rint(values)).any():
        if values.min() < 0 or values.max() > 1:
            raise InputError(f"The mask {name} holds fractions beyond 0 to 1, which name no classes. Was it resized?")
        values = np.rint(values * 255)
    return values.astype(np.int64)


class FlatMask(NamedTuple):
    """One integer or `MISSING` for each pixel, shaped (y, x). The rest is as in `Mask`."""

    values: np.ndarray
    is_colour: bool = False
    by_object: bool = False
    overlap: Overlap | None = None


def _from_one_hot(image: ImageData, values: np.ndarray) -> FlatMask:
    """For each pixel, the number from 1 of the last band that is set, or 0. It adds warnings to `image`."""
    if any(len(np.unique(band[band != 0])) > 1 for band in values):
        raise InputError(
            f"The mask {image.name} has {len(values)} bands. Give it one, 8-bit colours, or one of 0 and 1 for each "
            "class. If it is a stack, choose with --plane."
        )
    layers = (Layer(f"channel {number} of {image.name}", band != 0) for number, band in enumerate(values, 1))
    merged = merge(layers, values.shape[1:])
    image.file_warnings.append(CHANNELS)
    if merged.overlap:
        image.file_warnings.append("channels that overlap; the last one counts")
    return FlatMask(merged.numbers, overlap=merged.overlap)


def flatten_bands(image: ImageData) -> FlatMask:
    """The bands of a mask file as one."""
    if image.transparent is not None and image.palette is None:  # nothing is drawn where a mask is transparent
        image.values = np.where(image.transparent, 0, image.values)
    # A no-data value of zero may just be the background. That is decided later, from all the masks together.
    no_data = None if image.no_data == 0 else image.no_data
    missing = replace(image, no_data=no_data).missing()
    values = image.values if missing is None else np.where(missing, 0, image.values)

    if image.is_grey():
        flat = FlatMask(_as_integers(values[0], image.name))
    elif len(values) == 3 and values.dtype == np.uint8:
        flat = FlatMask(_pack_colours(*values), is_colour=True)
    else:
        flat = _from_one_hot(image, values)
    return flat if missing is None else with_missing(flat, missing[0])


def with_missing(flat: FlatMask, is_missing: np.ndarray) -> FlatMask:
    return flat._replace(values=np.where(is_missing, MISSING, flat.values.astype(np.int64)))


def _unique(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `np.unique` with inverse and counts, but a strip at a time, since a mask may be huge."""
    strips = np.array_split(values, math.ceil(values.size / _STRIP_PIXELS))
    numbers = np.unique(np.concatenate([np.unique(strip) for strip in strips]))
    code_type = np.min_scalar_type(len(numbers))
    code_strips = [np.searchsorted(numbers, strip).astype(code_type) for strip in strips]
    counts = np.sum([np.bincount(codes.ravel(), minlength=len(numbers)) for codes in code_strips], 0)
    return numbers.astype(np.int64), np.concatenate(code_strips), counts


def mask_of(image: ImageData, flat: FlatMask) -> Mask:
    """A mask with these values, and the palette and other facts of the file `image`."""
    numbers, codes, counts = _unique(flat.values)
    colours = numbers if flat.is_colour else None
    if image.palette is not None:
        rgb = image.palette[numbers.clip(0), :3]
        colours = _pack_colours(*rgb.T)
    return Mask(
        image.name,
        codes,
        numbers,
        counts,
        colours,
        indexed=image.palette is not None,
        lossy=image.lossy,
        zero_is_no_data=image.no_data == 0,
        by_object=flat.by_object,
        overlap=flat.overlap,
        file_warnings=tuple(image.file_warnings),
    )
