"""An open file as its header describes it, and the image that is read from it.

Axes: Y and X pixel, C band, P plane of a depth or time stack, and ? one that the file does not name.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filtra_cli import limits
from filtra_cli.io.images.geometry import Geometry

Index = tuple[int | slice, ...]
WHOLE = slice(None)


class Box(NamedTuple):
    """A window of an image, in pixels. Its bottom and right lie just outside it."""

    top: int
    left: int
    bottom: int
    right: int

    @staticmethod
    def of(rows: slice, cols: slice, shape: Sequence[int]) -> "Box":
        (top, bottom, _), (left, right, _) = rows.indices(shape[0]), cols.indices(shape[1])
        return Box(top, left, bottom, right)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    def within(self, other: "Box") -> tuple[slice, slice]:
        """Where it lies in an array that holds `other`."""
        return Box(
            self.top - other.top, self.left - other.left, self.bottom - other.top, self.right - other.left
        ).slices

    def shared(self, other: "Box") -> "Box | None":
        both = Box(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))
        return both if min(both.shape) > 0 else None

    def grown(self, margin: int, shape: Sequence[int]) -> "Box":
        """On each side, but not beyond an image of that shape."""
        bottom, right = min(shape[0], self.bottom + margin), min(shape[1], self.right + margin)
        return Box(max(0, self.top - margin), max(0, self.left - margin), bottom, right)

    def cells(self, side: int) -> list["Box"]:
        """Its parts in each cell of a grid that starts at the image's corner, row by row."""
        starts = product(*(range(low // side * side, high, side) for low, high in zip(self[:2], self[2:], strict=True)))
        return [part for top, left in starts if (part := self.shared(Box(top, left, top + side, left + side)))]


class Unreadable(Exception):
    """Why a file cannot be used, as the rest of a sentence that starts with its name."""


@dataclass(frozen=True)
class Choice:
    """`bands` count from 1. `plane`, `crop` and `dataset` are as `data.plane`, `data.centre_crop` and `data.dataset`.

    With `indices`, a palette is not looked up. With `pixels_only`, a file is read as format 2 read it.
    `level` is that of a pyramid, and `window` the only part to read.
    """

    bands: tuple[int, ...] = ()
    plane: str | None = None
    indices: bool = False
    crop: int | None = None
    dataset: str | None = None
    pixels_only: bool = False
    level: int = 0
    window: Box | None = None
    first_plane_of_stack: bool = False
    trust_alpha_tag: bool = False
    keep_monochrome1: bool = False
    no_data_per_band: bool = False
    palette_alpha_as_indices: bool = False


class Large(NamedTuple):
    """A file that is too large to hold, and is read in windows."""

    path: Path
    choice: Choice
    shape: tuple[int, int]


@dataclass
class Raster:
    """An open file. `decode` gives the values at an index, which has a number or a whole slice for each axis.

    `alpha` is the band that the file calls so, and `orientation` is EXIF's. `absent` decodes the file's own mask of
    missing pixels. `stack` has a T for time or a Z for depth for each P axis, where that is known.
    If it is `windowed`, `decode` takes any slice of Y and X, and reads little more. It has so many `levels`.
    """

    axes: str
    shape: tuple[int, ...]
    decode: Callable[[Index], np.ndarray]
    no_data: float | None = None
    alpha: int | None = None
    premultiplied: bool = False
    palette: np.ndarray | None = None
    orientation: int = 1
    geometry: Geometry = field(default_factory=Geometry)
    notes: list[str] = field(default_factory=list)
    absent: Callable[[slice, slice], np.ndarray] | None = None
    stack: str = ""
    lossy: bool = False
    windowed: bool = False
    levels: int = 1
    patient: str | None = None

    def lengths(self, kind: str) -> list[int]:
        return [n for axis, n in zip(self.axes, self.shape, strict=True) if axis == kind]

    @property
    def turned(self) -> int:
        """The orientation that is applied. A map says itself which way it lies."""
        return 1 if self.geometry.tags or self.orientation not in range(1, 9) else self.orientation


class Frame(NamedTuple):
    """Which plane of a stack an image is, from 0; and the stack's lengths, with their letters as `Raster.stack`."""

    number: int
    shape: tuple[int, ...]
    axes: str


@dataclass
class ImageData:
    """A file's own numbers, shaped (band, y, x). `absent` marks pixels that it masks out.

    `clear` marks the transparent ones, if a palette's indices were asked for.

    Each of `notes` completes a sentence about any number of images. Values that are `scaled` are in [0, 1].
    """

    name: str
    values: np.ndarray
    no_data: float | None = None
    absent: np.ndarray | None = None
    palette: np.ndarray | None = None
    geometry: Geometry = field(default_factory=Geometry)
    notes: list[str] = field(default_factory=list)
    scaled: bool = False
    lossy: bool = False
    clear: np.ndarray | None = None
    frame: Frame | None = None
    sample_of: Large | None = None
    patient: str | None = None
    channel_names: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """Its height and width, or those of the image that it is a sample of."""
        return self.sample_of.shape if self.sample_of else self.values.shape[1:]

    def strips(self) -> list[slice]:
        """Runs of rows with a few million values each, for work that would otherwise copy a huge image."""
        bands, height, width = self.values.shape
        step = max(1, 2**22 // (bands * width))
        return [slice(start, start + step) for start in range(0, height, step)]

    def missing(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray | None:
        """Where a window's values are missing, or `None` if none is."""
        values = self.values[:, rows, cols]
        missing = is_missing(values, self.no_data)
        if self.absent is not None:
            missing = np.broadcast_to(self.absent[rows, cols], values.shape) | (False if missing is None else missing)
        return missing if missing is not None and missing.any() else None

    def no_data_mask(self) -> np.ndarray | None:
        """The pixels that are missing in every band, or `None` if none is."""
        strips = [(rows, missing.all(0)) for rows in self.strips() if (missing := self.missing(rows)) is not None]
        if not any(strip.any() for _, strip in strips):
            return None
        no_data_mask = np.zeros(self.values.shape[1:], bool)
        for rows, strip in strips:
            no_data_mask[rows] = strip
        return no_data_mask

    def is_grey(self) -> bool:
        """Whether it has one band, or three equal ones."""
        values, floating = self.values, self.values.dtype.kind == "f"
        if len(values) != 3:
            return len(values) == 1
        return all(np.array_equal(part[0], part[n], floating) for part in (values[:, 0], values) for n in (1, 2))


def bands_lead(first: int, middle: int, last: int) -> bool:
    """Whether three unnamed axes are (band, y, x): a square is the image, or else the shorter end the bands."""
    return first != middle and (middle == last != 1 or first < last) and not (first <= 4 and last == 1)


def named(raster: Raster, choice: Choice) -> str:
    axes, shape = raster.axes, raster.shape
    if "?" not in axes:
        return axes
    if len(shape) < 2:
        raise Unreadable(f"holds an array shaped {shape}, which is no image. Move it elsewhere")
    if len(shape) == 2:
        return "YX"
    count, leading = (shape[-3], True) if bands_lead(*shape[-3:]) else (shape[-1], False)
    third = "P" if choice.plane and len(shape) == 3 else "C"
    if third == "C" and (count > 4 or (leading and count > 1)):
        raster.notes.append(
            f"unnamed axes, of which the {'first' if leading else 'last'} is read as bands; if those are the planes "
            "of a stack, choose with --plane"
        )
    return "P" * (len(shape) - 3) + (f"{third}YX" if leading else f"YX{third}")


def by_names(names: Sequence[str | None], shape: tuple[int, ...], decode: Callable[[Index], np.ndarray]) -> Raster:
    """An array whose axes may be called x, y, c, z and t, or by words that start so."""
    letters = [(name or "?")[0].upper() for name in names]
    if len(letters) != len(shape) or not letters.count("X") == letters.count("Y") == 1:
        return Raster("?" * len(shape), shape, decode)
    stack = "".join(letter if letter in "TZ" else "?" for letter in letters if letter not in "CYX")
    return Raster("".join(letter if letter in "CYX" else "P" for letter in letters), shape, decode, stack=stack)


def require_limits(bands: int, pixels: int, planes: int = 1) -> None:
    if not bands * pixels * planes:
        raise Unreadable("holds no pixels")
    if pixels > limits.MAX_IMAGE_PIXELS:
        raise Unreadable(
            f"has more than the limit of {limits.MAX_IMAGE_PIXELS:,} pixels that can be read at once. For segment "
            "and objects, save it as a tiled TIFF, as `gdal_translate -co TILED=YES -co COMPRESS=DEFLATE IN OUT.tif` "
            "does. For other tasks, scale it down or choose a --level"
        )
    if bands > limits.MAX_IMAGE_CHANNELS:
        raise Unreadable(f"has {bands:,} bands, more than the limit of {limits.MAX_IMAGE_CHANNELS}")
    if bands * pixels * planes > limits.MAX_IMAGE_VALUES:
        raise Unreadable(f"has more than the limit of {limits.MAX_IMAGE_VALUES:,} values. Cut it up")


def is_missing(values: np.ndarray, no_data: float | None) -> np.ndarray | None:
    """Where values stand for "not measured", or `None` if none can."""
    kind = values.dtype.kind
    marks = [] if no_data is None or math.isnan(no_data) else [no_data]
    if kind != "u":
        marks += [-9999, -32768, -(2**31), *([np.iinfo(values.dtype).min] if kind == "i" else [])]
    if not marks:
        return None
    values = values.astype(np.float32) if values.dtype == np.float16 else values
    # Beyond 1e30 lie infinity, each floating type's ends, and netCDF's fill value.
    missing = ~(np.abs(values) < 1e30) if kind == "f" else np.zeros(values.shape, bool)
    for mark in marks:
        if abs(mark) < 1e30:
            missing |= values == (values.dtype.type(mark) if kind == "f" else float(mark))
    return missing
