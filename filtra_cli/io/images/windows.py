"""Reading a part of an image, or a sample of one that is too large to hold."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filtra_cli import limits
from filtra_cli.io import images as readers
from filtra_cli.io.images.arranging import arrange, takes_windows
from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import Box, Choice, ImageData, Large, Unreadable, named, require_limits

LARGE = 2**24  # pixels, beyond which a file is read in windows if it can be
_SAMPLES, _SAMPLE_SIDE = 8, 128
_BLOCK = 1024


class Header(NamedTuple):
    shape: tuple[int, int]
    geometry: Geometry
    windowed: bool
    planes: int
    levels: int

    @property
    def large(self) -> bool:
        return self.windowed and math.prod(self.shape) > LARGE


def header(path: Path, choice: Choice) -> Header:
    """What is past a limit is refused here, before any pixel is decoded."""
    with readers.opened(path, choice) as raster:
        raster = replace(raster, axes=named(raster, choice))
        (height,), (width,), windowed = raster.lengths("Y"), raster.lengths("X"), takes_windows(raster, choice)
        if not windowed:
            require_limits(1, height * width)
        elif max(height, width) > limits.MAX_SCENE_SIDE and height * width > LARGE:
            raise Unreadable(
                f"is {height:,}x{width:,} pixels, past the limit of {limits.MAX_SCENE_SIDE:,} a side. Choose a coarser "
                "--level, or cut it up, as `gdal_retile` does"
            )
        shape = (width, height) if raster.turned > 4 else (height, width)
        return Header(shape, raster.geometry, windowed, math.prod(raster.lengths("P")), raster.levels)


@lru_cache(maxsize=1)
def _whole(path: Path, choice: Choice, _changed: int) -> ImageData:
    return readers.read(path, choice)


def rebuilt(image: ImageData, arrays: Callable[[str], np.ndarray]) -> ImageData:
    """A copy in which each array that has a value for each pixel is replaced, by its name."""
    names = [name for name in ("values", "absent", "clear") if getattr(image, name) is not None]
    return replace(image, notes=list(image.notes), **{name: arrays(name) for name in names})  # type: ignore[arg-type]


def read_window(path: Path, choice: Choice, box: Box) -> ImageData:
    """Of a format that has no windows, the whole is kept for the next call. The geometry is the whole image's."""
    with readers.opened(path, choice) as raster:
        if takes_windows(raster, choice):
            return arrange(raster, replace(choice, window=box), str(path))
    whole = _whole(path, choice, os.stat(path).st_mtime_ns)
    return rebuilt(whole, lambda name: getattr(whole, name)[(..., *box.slices)])


def sample(path: Path, choice: Choice, shape: tuple[int, int]) -> ImageData:
    """Windows from all over a large image, side by side. Checkpoints know the image by their hash."""
    sides = [min(_SAMPLE_SIDE, length) for length in shape]
    tops, lefts = (
        [(length - side) * (2 * n + 1) // (2 * _SAMPLES) for n in range(_SAMPLES)]
        for length, side in zip(shape, sides, strict=True)
    )
    grid = [[read_window(path, choice, Box(y, x, y + sides[0], x + sides[1])) for x in lefts] for y in tops]
    joined = rebuilt(grid[0][0], lambda name: np.block([[getattr(part, name) for part in row] for row in grid]))
    return replace(joined, sample_of=Large(path, choice, shape))


def read_or_sample(path: Path, choice: Choice) -> ImageData:
    found = header(path, choice)
    return sample(path, choice, found.shape) if found.large else readers.read(path, choice)


def strided(read: Callable[[Box], np.ndarray], rows: slice, cols: slice, shape: tuple[int, ...]) -> np.ndarray:
    """A window whose slices may have steps, from a function that reads boxes. It holds a block at a time."""
    box, down, across = Box.of(rows, cols, shape), rows.step or 1, cols.step or 1
    if down == across == 1:
        return read(box)
    lines: dict[int, list[np.ndarray]] = {}
    for cell in box.cells(_BLOCK):
        first = (box.top - cell.top) % down, (box.left - cell.left) % across
        lines.setdefault(cell.top, []).append(read(cell)[..., first[0] :: down, first[1] :: across].copy())
    return np.block(list(lines.values()))
