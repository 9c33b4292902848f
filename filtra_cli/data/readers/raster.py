"""From what a file's header says to a picture: which axes are which, which plane, which bands.

Axes: Y and X pixel, C band, P plane of a depth or time stack, and ? one that the file does not name.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from filtra_cli import limits

Index = tuple[int | slice, ...]
WHOLE = slice(None)


class Unreadable(Exception):
    """Why a file cannot be used, as the rest of a sentence that starts with its name."""


@dataclass(frozen=True)
class Choice:
    """`bands` count from 1. `plane` is as `data.plane`. With `indices`, a palette is not looked up."""

    bands: tuple[int, ...] = ()
    plane: str | None = None
    indices: bool = False


@dataclass
class Raster:
    """An open file. `decode` gives the values at an index, which has a number or a whole slice for each axis.

    `alpha` is the band that the file calls so, `orientation` is EXIF's, and `place` holds GeoTIFF's tags.
    """

    axes: str
    shape: tuple[int, ...]
    decode: Callable[[Index], np.ndarray]
    no_data: float | None = None
    alpha: int | None = None
    premultiplied: bool = False
    palette: np.ndarray | None = None
    orientation: int = 1
    place: tuple[Any, ...] = ()
    notes: list[str] = field(default_factory=list)


@dataclass
class Picture:
    """A file's own numbers, shaped (band, y, x). `absent` marks pixels that it masks out.

    Each of `notes` completes a sentence about any number of pictures. Values that are `scaled` are in [0, 1].
    """

    name: str
    values: np.ndarray
    no_data: float | None = None
    absent: np.ndarray | None = None
    palette: np.ndarray | None = None
    place: tuple[Any, ...] = ()
    notes: list[str] = field(default_factory=list)
    scaled: bool = False

    def strips(self) -> list[slice]:
        """Runs of rows with a few million values each, for work that would otherwise copy a huge picture."""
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

    def is_grey(self) -> bool:
        """Whether it has one band, or three equal ones."""
        values, floating = self.values, self.values.dtype.kind == "f"
        if len(values) != 3:
            return len(values) == 1
        return all(np.array_equal(part[0], part[n], floating) for part in (values[:, 0], values) for n in (1, 2))


def bands_lead(first: int, middle: int, last: int) -> bool:
    """Whether three unnamed axes are (band, y, x): a square is the picture, or else the shorter end the bands."""
    return first != middle and (middle == last != 1 or first < last) and not (first <= 4 and last == 1)


def _named(raster: Raster, choice: Choice) -> str:
    axes, shape = raster.axes, raster.shape
    if "?" not in axes:
        return axes
    if len(shape) < 2:
        raise Unreadable(f"holds an array shaped {shape}, which is no picture. Move it elsewhere")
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


def require_limits(bands: int, pixels: int, planes: int = 1) -> None:
    if not bands * pixels * planes:
        raise Unreadable("holds no pixels")
    if pixels > limits.MAX_IMAGE_PIXELS:
        raise Unreadable(f"has more than the limit of {limits.MAX_IMAGE_PIXELS:,} pixels. Scale it down or cut it up")
    if bands > limits.MAX_IMAGE_CHANNELS:
        raise Unreadable(f"has {bands:,} bands, more than the limit of {limits.MAX_IMAGE_CHANNELS}")
    if bands * pixels * planes > limits.MAX_IMAGE_VALUES:
        raise Unreadable(f"has more than the limit of {limits.MAX_IMAGE_VALUES:,} values. Cut it up")


def _plane_number(raster: Raster, planes: int, wanted: str | None) -> int | None:
    """The one plane to decode, from 0; or `None` for all of them."""
    if planes == 1:
        return 0
    if wanted is None:
        raster.notes.append(
            "a stack of planes, of which the first is used; --plane N, middle, max, mean or all chooses"
        )
        return 0
    if wanted.isdecimal() and int(wanted) > planes:
        raise Unreadable(f"has {planes} planes, so no plane {wanted}")
    return int(wanted) - 1 if wanted.isdecimal() else planes // 2 if wanted == "middle" else None


def _decoded(raster: Raster, choice: Choice) -> np.ndarray:
    """The chosen planes, shaped (plane, band, y, x)."""
    axes = _named(raster, choice)
    lengths = {kind: [n for axis, n in zip(axes, raster.shape, strict=True) if axis == kind] for kind in "PCYX"}
    planes, bands, height, width = (math.prod(lengths[kind]) for kind in "PCYX")
    require_limits(bands, height * width, min(planes, 1))
    number = _plane_number(raster, planes, choice.plane)
    if number is None:
        require_limits(bands * planes if choice.plane == "all" else bands, height * width)
        require_limits(bands, height * width, planes)
        values = raster.decode((slice(None),) * len(axes))
    else:
        place = iter([*map(int, np.unravel_index(number, lengths["P"]))] if number else [0] * len(axes))
        values = raster.decode(tuple(next(place) if axis == "P" else slice(None) for axis in axes))
        axes = axes.replace("P", "")
    if values.dtype.kind not in "biuf":
        raise Unreadable(f"holds {values.dtype} values, not real numbers. Save each part as a band of its own")
    order = sorted(range(len(axes)), key=lambda axis: "PCYX".index(axes[axis]))
    values = values.transpose(order).reshape(-1, bands, height, width)
    return values * np.uint8(255) if values.dtype == bool else values.astype(values.dtype.newbyteorder("="), copy=False)


def _upright(values: np.ndarray, orientation: int) -> np.ndarray:
    values = values.swapaxes(-1, -2) if 5 <= orientation <= 8 else values
    return values[..., :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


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


def _projected(planes: np.ndarray, how: str | None, no_data: float | None) -> np.ndarray:
    if len(planes) == 1 or how == "all":
        return planes.reshape(-1, *planes.shape[2:])
    missing = is_missing(planes, no_data)
    if missing is not None and missing.any():
        return (np.nanmax if how == "max" else np.nanmean)(np.where(missing, np.nan, planes), 0)
    return planes.max(0) if how == "max" else planes.mean(0)


def _apply_alpha(picture: Picture, alpha: np.ndarray, premultiplied: bool) -> None:
    """An ordinary picture is laid over white. On a map, or among other numbers, what is clear is missing."""
    values = picture.values
    if picture.place or values.dtype not in (np.uint8, np.uint16):
        picture.absent = alpha == 0
        picture.notes.append("a band marked as alpha, taken as a mask; if it is data, list it in --bands")
    elif alpha.min() < (top := np.iinfo(values.dtype).max):
        picture.values = np.empty_like(values)
        for rows in picture.strips():
            share = alpha[rows] / np.float32(top)
            over = values[:, rows] * (1 if premultiplied else share) + top * (1 - share)
            picture.values[:, rows] = np.rint(over).clip(0, top)
        picture.notes.append("a band marked as alpha, and so laid over white; if it is data, list it in --bands")


def arrange(raster: Raster, choice: Choice, name: str) -> Picture:
    planes = _upright(_decoded(raster, choice), 1 if raster.place else raster.orientation)
    palette, no_data, absent = raster.palette, raster.no_data, None
    if palette is not None and not choice.indices:
        absent = None if no_data is None else planes[0, 0] == no_data
        planes, palette, no_data = np.moveaxis(palette[planes[:, 0]], -1, 1), None, None
    values = _projected(planes, choice.plane, no_data)
    if max(choice.bands, default=0) > len(values):
        raise Unreadable(f"has {len(values)} band(s), so no band {max(choice.bands)}")
    alphas = [] if raster.alpha is None else list(range(raster.alpha, len(values), planes.shape[1]))
    kept = [band - 1 for band in choice.bands] or [band for band in range(len(values)) if band not in alphas]
    chosen = values[: len(kept)] if kept == list(range(len(kept))) else values[kept]
    picture = Picture(name, chosen, no_data, absent, palette, raster.place, raster.notes)
    if alphas and alphas[0] not in kept:
        if choice.indices:
            picture.absent = values[alphas[0]] == 0
        else:
            _apply_alpha(picture, values[alphas[0]], raster.premultiplied)
    return picture
