"""From an open file to an image: which plane, which bands, which way up."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from filtra_cli.io.images.raster import (
    WHOLE,
    Choice,
    Frame,
    ImageData,
    Raster,
    Unreadable,
    is_missing,
    named,
    require_limits,
)


def _plane_number(planes: int, wanted: str | None, notes: list[str]) -> int | None:
    """The one plane to decode, from 0; or `None` for all of them."""
    if planes == 1:
        return 0
    if wanted is None:
        notes.append("a stack of planes, of which the first is used; --plane N, middle, max, mean or all chooses")
        return 0
    if wanted.isdecimal() and int(wanted) > planes:
        raise Unreadable(f"has {planes} planes, so no plane {wanted}")
    return int(wanted) - 1 if wanted.isdecimal() else planes // 2 if wanted == "middle" else None


def takes_windows(raster: Raster, choice: Choice) -> bool:
    return raster.windowed and raster.turned == 1 and choice.crop is None


def _decoded(raster: Raster, choice: Choice) -> np.ndarray:
    """The chosen planes, shaped (plane, band, y, x)."""
    raster = replace(raster, axes=named(raster, choice))
    axes, (planes, bands, height, width) = raster.axes, (math.prod(raster.lengths(kind)) for kind in "PCYX")
    spans = dict(zip("YX", choice.window.slices, strict=True)) if choice.window else {}
    height, width = choice.window.shape if choice.window else (height, width)
    require_limits(bands, height * width, min(planes, 1))
    number = _plane_number(planes, choice.plane, raster.notes)
    if number is None:
        require_limits(bands * planes if choice.plane == "all" else bands, height * width)
        require_limits(bands, height * width, planes)
        values = raster.decode(tuple(spans.get(axis, WHOLE) for axis in axes))
    else:
        place = iter([*map(int, np.unravel_index(number, raster.lengths("P")))] if number else [0] * len(axes))
        values = raster.decode(tuple(next(place) if axis == "P" else spans.get(axis, WHOLE) for axis in axes))
        axes = axes.replace("P", "")
    if values.dtype.kind not in "biuf":
        raise Unreadable(f"holds {values.dtype} values, not real numbers. Save each part as a band of its own")
    order = sorted(range(len(axes)), key=lambda axis: "PCYX".index(axes[axis]))
    values = values.transpose(order).reshape(-1, bands, height, width)
    if values.dtype == bool:
        return values * np.uint8(255 if raster.palette is None else 1)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    values = values.swapaxes(-1, -2) if 5 <= orientation <= 8 else values
    return values[..., :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _middle(values: np.ndarray, side: int | None) -> np.ndarray:
    """As much goes from both ends, which commutes with turning. So one pixel more may stay."""
    top, left = (max(0, length - (side or length)) // 2 for length in values.shape[-2:])
    return values[..., top : values.shape[-2] - top, left : values.shape[-1] - left]


def _projected(planes: np.ndarray, how: str | None, no_data: float | None) -> np.ndarray:
    if len(planes) == 1 or how == "all":
        return planes.reshape(-1, *planes.shape[2:])
    missing = is_missing(planes, no_data)
    if missing is not None and missing.any():
        return (np.nanmax if how == "max" else np.nanmean)(np.where(missing, np.nan, planes), 0)
    return planes.max(0) if how == "max" else planes.mean(0)


def _apply_alpha(image: ImageData, alpha: np.ndarray, premultiplied: bool) -> None:
    """An ordinary image is laid over white. On a map, or among other numbers, what is clear is missing."""
    values = image.values
    if image.geometry.tags or values.dtype not in (np.uint8, np.uint16):
        image.absent = (alpha == 0) | (False if image.absent is None else image.absent)
        image.notes.append("a band marked as alpha, taken as a mask; if it is data, list it in --bands")
    elif alpha.min() < (top := np.iinfo(values.dtype).max):
        image.values = np.empty_like(values)
        for rows in image.strips():
            share = alpha[rows] / np.float32(top)
            over = values[:, rows] * (1 if premultiplied else share) + top * (1 - share)
            image.values[:, rows] = np.rint(over).clip(0, top)
        image.notes.append("a band marked as alpha, and so laid over white; if it is data, list it in --bands")


def arrange(raster: Raster, choice: Choice, name: str) -> ImageData:
    planes = _middle(upright(_decoded(raster, choice), raster.turned), choice.crop)
    palette, no_data = raster.palette, raster.no_data
    absent = (
        None if raster.absent is None else raster.absent(*choice.window.slices if choice.window else (WHOLE, WHOLE))
    )
    absent = None if absent is None else _middle(upright(absent, raster.turned), choice.crop)
    if palette is not None and not choice.indices:
        absent = absent if no_data is None else planes[0, 0] == no_data
        planes, palette, no_data = np.moveaxis(palette[planes[:, 0]], -1, 1), None, None
    values = _projected(planes, choice.plane, no_data)
    if max(choice.bands, default=0) > len(values):
        raise Unreadable(f"has {len(values)} band(s), so no band {max(choice.bands)}")
    alphas = [] if raster.alpha is None else list(range(raster.alpha, len(values), planes.shape[1]))
    kept = [band - 1 for band in choice.bands] or [band for band in range(len(values)) if band not in alphas]
    chosen = values[: len(kept)] if kept == list(range(len(kept))) else values[kept]
    image = ImageData(name, chosen, no_data, absent, palette, raster.geometry, raster.notes, lossy=raster.lossy)
    image.patient = raster.patient
    if alphas and alphas[0] not in kept:
        if choice.indices:
            image.clear = values[alphas[0]] == 0
        else:
            _apply_alpha(image, values[alphas[0]], raster.premultiplied)
    return image


def frames(raster: Raster, choice: Choice, name: str, channels: int) -> Iterator[ImageData]:
    """Each plane of a stack, unless one was chosen. Unnamed bands that a network has no channels for are planes."""
    stack = replace(raster, axes=named(replace(raster, notes=[]), choice))
    if "?" in raster.axes and not choice.bands and channels == 1 and math.prod(stack.lengths("C")) not in (1, 3):
        stack.axes = stack.axes.replace("C", "P")
        stack.notes.append("an unnamed third axis, which is read as frames, since the network takes one band")
    lengths = stack.lengths("P")
    if choice.plane or math.prod(lengths) == 1:
        yield arrange(raster, choice, name)
        return
    letters = [(letter, n) for letter, n in zip(stack.stack.rjust(len(lengths), "?"), lengths, strict=True) if n > 1]
    shape, axes = tuple(n for _, n in letters), "".join(letter for letter, _ in letters)
    for number in range(math.prod(shape)):
        image = arrange(replace(stack, notes=list(stack.notes)), replace(choice, plane=str(number + 1)), name)
        yield replace(image, frame=Frame(number, shape, axes))
