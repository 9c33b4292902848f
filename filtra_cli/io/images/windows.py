"""Reading a window of an image, or a sample of an image that is too large for memory."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filtra_cli import limits
from filtra_cli.io import images
from filtra_cli.io.images.arranging import arrange
from filtra_cli.io.images.axes import with_named_axes
from filtra_cli.io.images.box import Box
from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import UPRIGHT, ImageData, LargeImage, Raster, ReadOptions, Unreadable, require_limits

LARGE = 2**24  # pixels, beyond which a file is read in windows if it can be
# Checkpoints know a large image by the hash of its sample, so these two are part of their format.
_SAMPLES_PER_SIDE = 8
_SAMPLE_SIDE = 128
_BLOCK_SIDE = 1024  # bounds the memory that a strided read needs


class Header(NamedTuple):
    """What a file says of itself. `shape` is the upright (height, width), and `levels` counts a pyramid's."""

    shape: tuple[int, int]
    geometry: Geometry
    windowed: bool
    planes: int
    levels: int

    @property
    def large(self) -> bool:
        """Whether it is read in windows."""
        return self.windowed and math.prod(self.shape) > LARGE


def _supports_windows(raster: Raster, choice: ReadOptions) -> bool:
    return raster.windowed and raster.applied_orientation == UPRIGHT and choice.crop is None


def header(path: Path, choice: ReadOptions) -> Header:
    """Read a file's header, and refuse an image that is past a limit before any pixel is decoded."""
    with images.opened(path, choice) as raster:
        raster = with_named_axes(raster, choice)
        height, width = raster.upright_shape
        windowed = _supports_windows(raster, choice)
        if not windowed:
            require_limits(1, height * width)
        elif max(height, width) > limits.MAX_SCENE_SIDE and height * width > LARGE:
            raise Unreadable(
                f"is {height:,}x{width:,} pixels, past the limit of {limits.MAX_SCENE_SIDE:,} a side. Choose a coarser "
                "--level, or cut it up, as `gdal_retile` does"
            )
        return Header((height, width), raster.geometry, windowed, math.prod(raster.lengths("P")), raster.levels)


@lru_cache(maxsize=1)
def _read_cached(path: Path, choice: ReadOptions, modified_ns: int) -> ImageData:
    """`modified_ns` is only a part of the cache's key."""
    return images.read(path, choice)


def _with_pixel_arrays(image: ImageData, make_array: Callable[[str], np.ndarray]) -> ImageData:
    """A copy in which each per-pixel array is replaced by `make_array(attribute name)`."""
    copy = replace(image, file_warnings=list(image.file_warnings))
    for name in ("values", "masked_out", "transparent", "all_bands"):
        if getattr(image, name) is not None:
            setattr(copy, name, make_array(name))
    return copy


def select_pixels(image: ImageData, rows: slice | np.ndarray, cols: slice | np.ndarray) -> ImageData:
    """A copy with only these rows and columns. It keeps the geometry of the whole."""
    return _with_pixel_arrays(image, lambda name: getattr(image, name)[..., rows, cols])


def read_window(path: Path, choice: ReadOptions, box: Box) -> ImageData:
    """A window, with the geometry of the whole image. A file that must be decoded whole is kept for the next call."""
    with images.opened(path, choice) as raster:
        if _supports_windows(raster, choice):
            return arrange(raster, replace(choice, window=box), str(path))
    whole = _read_cached(path, choice, os.stat(path).st_mtime_ns)
    return select_pixels(whole, *box.slices)


def _sample_spans(length: int) -> list[tuple[int, int]]:
    """The start and end of each sampled window, evenly spaced along one axis."""
    side = min(_SAMPLE_SIDE, length)
    starts = [(length - side) * (2 * number + 1) // (2 * _SAMPLES_PER_SIDE) for number in range(_SAMPLES_PER_SIDE)]
    return [(start, start + side) for start in starts]


def sample(path: Path, choice: ReadOptions, shape: tuple[int, int]) -> ImageData:
    """A mosaic of windows from all over a large image of that (height, width)."""
    height, width = shape
    grid = []
    for top, bottom in _sample_spans(height):
        grid.append([read_window(path, choice, Box(top, left, bottom, right)) for left, right in _sample_spans(width)])

    def mosaic(name: str) -> np.ndarray:
        return np.block([[getattr(window, name) for window in row] for row in grid])

    return replace(_with_pixel_arrays(grid[0][0], mosaic), sample_of=LargeImage(path, choice, shape))


def read_or_sample(path: Path, choice: ReadOptions) -> ImageData:
    """The whole image, or a sample if it is large."""
    file_header = header(path, choice)
    if file_header.large:
        return sample(path, choice, file_header.shape)
    return images.read(path, choice)


def strided(read: Callable[[Box], np.ndarray], rows: slice, cols: slice, shape: tuple[int, ...]) -> np.ndarray:
    """`image[..., rows, cols]` for slices that may have steps, from a function that reads boxes of the image."""
    box = Box.of(rows, cols, shape)
    row_step = rows.step or 1
    col_step = cols.step or 1
    if row_step == 1 and col_step == 1:
        return read(box)
    blocks_by_top: dict[int, list[np.ndarray]] = {}
    for block in box.cells(_BLOCK_SIDE):
        first_row = (box.top - block.top) % row_step
        first_col = (box.left - block.left) % col_step
        values = read(block)[..., first_row::row_step, first_col::col_step]
        blocks_by_top.setdefault(block.top, []).append(values.copy())  # a view would keep the whole block alive
    return np.block(list(blocks_by_top.values()))
