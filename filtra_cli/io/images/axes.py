"""Deciding what each axis of a stored array is: Y row, X column, C band, or P plane of a stack."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from filtra_cli.io.images.raster import Index, Raster, ReadOptions, bands_come_first, no_image

_MAX_COLOUR_BANDS = 4  # as in RGBA


def with_named_axes(raster: Raster, choice: ReadOptions) -> Raster:
    """A copy whose unnamed axes are inferred from their lengths, with a warning if the bands might be planes."""
    named = replace(raster, warnings=list(raster.warnings))
    shape = raster.shape
    if "?" not in raster.axes:
        return named
    if len(shape) < 2:
        raise no_image(shape)
    if len(shape) == 2:
        return replace(named, axes="YX")

    third_is_first = bands_come_first(*shape[-3:])
    third_length = shape[-3] if third_is_first else shape[-1]
    third = "P" if choice.plane and len(shape) == 3 else "C"
    like_colours = third_length <= (1 if third_is_first else _MAX_COLOUR_BANDS)
    if third == "C" and not like_colours:
        position = "first" if third_is_first else "last"
        named.warnings.append(
            f"unnamed axes, of which the {position} is read as bands; if those are the planes "
            "of a stack, choose with --plane"
        )
    inner_axes = f"{third}YX" if third_is_first else f"YX{third}"
    return replace(named, axes=inner_axes.rjust(len(shape), "P"))


def raster_from_axis_names(
    names: Sequence[str | None], shape: tuple[int, ...], decode: Callable[[Index], np.ndarray]
) -> Raster:
    """An array whose axes may be called x, y, c, z and t, or by words that start with those letters."""
    letters = [(name or "?")[0].upper() for name in names]
    if len(letters) != len(shape) or letters.count("X") != 1 or letters.count("Y") != 1:
        return Raster("?" * len(shape), shape, decode)
    axes = "".join(letter if letter in "CYX" else "P" for letter in letters)
    return Raster(axes, shape, decode, stack_axes=stack_letters(letters, axes))


def stack_letters(stored_letters: Sequence[str], axes: str) -> str:
    """For each P among `axes`: T or Z if the file calls that axis so, and otherwise ?."""
    letters = ""
    for stored, axis in zip(stored_letters, axes, strict=True):
        if axis == "P":
            letters += stored if stored in "TZ" else "?"
    return letters
