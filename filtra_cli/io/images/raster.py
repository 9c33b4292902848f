"""The types that all image readers share: an open file, the options for reading it, and the decoded image.

Axis letters: Y row, X column, C band, P plane of a depth or time stack, and ? an axis that the file does not name.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, final

import numpy as np

from filtra_cli import limits
from filtra_cli.io.images.box import WHOLE, Box
from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.no_data import is_missing

Index = tuple[int | slice, ...]
UPRIGHT = 1  # the EXIF orientation that changes nothing
_STRIP_VALUES = 2**22  # few enough that a temporary copy of a strip is small


class Unreadable(Exception):
    """Why a file cannot be used, as the rest of a sentence that starts with its name."""


@final
@dataclass(frozen=True)
class ReadOptions:
    """Which part of a file to read, and how.

    Attributes:
        bands: The bands to keep, counted from 1. Empty for all but alpha.
        plane: What to take of a stack: a number from 1, "middle", "max", "mean" or "all".
        indices: Read a mask: keep the stored numbers, and do not look them up in a palette.
        crop: The side of the centre crop, in pixels.
        dataset: The array's name in an HDF5 or Zarr file.
        level: The level of a pyramid, where 0 is the finest.
        window: The only part to read.
        channel_names: The bands to keep, by name, in a file that names its bands. They go before `bands`.
        channel_suffixes: How the names of the files of one image's channels end.

    The other attributes keep the behaviour of older runs. `ReadingRules` describes them, under the same names.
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
    lenient_zarr: bool = False
    channel_names: tuple[str, ...] = ()
    channel_suffixes: tuple[str, ...] = ()


class LargeImage(NamedTuple):
    """A file that is too large for memory, and is read in windows. `shape` is its (height, width)."""

    path: Path
    choice: ReadOptions
    shape: tuple[int, int]


@final
@dataclass
class Raster:
    """An open file whose header has been read.

    Attributes:
        axes: A letter for each stored axis.
        shape: The length of each stored axis.
        decode: Returns the values at an index, which has a number or a full slice for each axis.
        no_data: The value that the file declares as missing.
        alpha: The band that the file declares as alpha, from 0.
        alpha_may_be_data: Whether programs declare this alpha band by default, whatever it holds.
        premultiplied: Whether the colours are already multiplied by alpha.
        palette: The colour of each index, shaped (index, 3 or 4).
        orientation: The EXIF orientation, from 1 to 8.
        warnings: Each completes the sentence "NAME has ...".
        read_no_data_mask: Returns the file's own no-data mask for slices of rows and columns.
        stack_axes: For each P axis, T for time, Z for depth, or ? if unknown.
        lossy: Whether the compression changes values, as JPEG does.
        windowed: Whether `decode` takes any slice of Y and X, and reads little more than that.
        levels: The number of pyramid levels.
        patient: DICOM's patient id.
        channel_names: The declared name of each band. Empty, or with empty names, where there are none.
        other_sizes: The pixels in a plane of each further image in the file, which is not read.
    """

    axes: str
    shape: tuple[int, ...]
    decode: Callable[[Index], np.ndarray]
    no_data: float | None = None
    alpha: int | None = None
    premultiplied: bool = False
    palette: np.ndarray | None = None
    orientation: int = UPRIGHT
    geometry: Geometry = field(default_factory=Geometry)
    warnings: list[str] = field(default_factory=list)
    read_no_data_mask: Callable[[slice, slice], np.ndarray] | None = None
    stack_axes: str = ""
    lossy: bool = False
    windowed: bool = False
    levels: int = 1
    patient: str | None = None
    alpha_may_be_data: bool = False
    channel_names: tuple[str, ...] = ()
    other_sizes: tuple[int, ...] = ()

    def lengths(self, letter: str) -> list[int]:
        """The lengths of all axes with that letter."""
        return [length for axis, length in zip(self.axes, self.shape, strict=True) if axis == letter]

    @property
    def applied_orientation(self) -> int:
        """The EXIF orientation to apply. A GeoTIFF's map transform overrides it."""
        if self.geometry.tags or self.orientation not in range(1, 9):
            return UPRIGHT
        return self.orientation

    @property
    def upright_shape(self) -> tuple[int, int]:
        """The (height, width) once the orientation is applied. The axes must be named."""
        (height,) = self.lengths("Y")
        (width,) = self.lengths("X")
        if swaps_axes(self.applied_orientation):
            return width, height
        return height, width


def swaps_axes(orientation: int) -> bool:
    """Whether an EXIF orientation exchanges rows and columns."""
    return orientation in (5, 6, 7, 8)


@final
@dataclass(frozen=True)
class ImageFormat:
    """How to recognise and open the files of one format.

    Attributes:
        open: A context manager that reads the header. It imports any optional library itself.
        signature: A regular expression for a file's first bytes. None for a format that is a folder.
        suffixes: The usual endings. A file with one of them must be readable, or it is an error.
        other_suffixes: Further endings, which are only removed to get an image's name.
        unsigned_suffixes: Endings that identify a file without a signature, such as a gzipped one.
        probe: Recognises a file that neither its first bytes nor its name give away.
        extra: The extra in pyproject.toml that installs its library.
        world_file: Whether a world file beside it may place it on a map.
    """

    name: str
    open: Callable[[Path, ReadOptions], AbstractContextManager[Raster]]
    signature: bytes | None
    suffixes: tuple[str, ...] = ()
    other_suffixes: tuple[str, ...] = ()
    unsigned_suffixes: tuple[str, ...] = ()
    probe: Callable[[Path], bool] | None = None
    extra: str | None = None
    world_file: bool = False


class Frame(NamedTuple):
    """One plane of a stack: its number from 0, the stack's shape, and a letter T, Z or ? for each stack axis."""

    number: int
    shape: tuple[int, ...]
    axes: str


@final
@dataclass
class ImageData:
    """A decoded, upright image.

    Attributes:
        values: The file's own numbers, shaped (band, y, x).
        no_data: The value that the file declares as missing.
        masked_out: The pixels that are missing whatever their values, shaped (y, x).
        palette: The colour of each index, if the values are indices.
        file_warnings: Warnings. Each completes the sentence "NAME has ...".
        scaled: Whether the values are already in [0, 1].
        lossy: Whether the file's compression changes values.
        transparent: The fully transparent pixels of a mask, shaped (y, x).
        frame: Its place in a stack.
        sample_of: The large file of which the values are only a sample.
        patient: DICOM's patient id.
        channel_names: The name that the file declares for each band of `values`. Empty unless all have one.
        all_bands: The file's bands in its own order, if `values` has only some, or has them in another.
    """

    name: str
    values: np.ndarray
    no_data: float | None = None
    masked_out: np.ndarray | None = None
    palette: np.ndarray | None = None
    geometry: Geometry = field(default_factory=Geometry)
    file_warnings: list[str] = field(default_factory=list)
    scaled: bool = False
    lossy: bool = False
    transparent: np.ndarray | None = None
    frame: Frame | None = None
    sample_of: LargeImage | None = None
    patient: str | None = None
    channel_names: tuple[str, ...] = ()
    all_bands: np.ndarray | None = None

    def with_all_bands(self) -> "ImageData":
        """The image with all of its file's bands, whichever were chosen."""
        if self.all_bands is None:
            return self
        return replace(self, values=self.all_bands, all_bands=None, channel_names=())

    @property
    def shape(self) -> tuple[int, ...]:
        """Its (height, width), or that of the image that it is a sample of."""
        return self.sample_of.shape if self.sample_of else self.values.shape[1:]

    def strips(self) -> list[slice]:
        """Slices of rows that cover the image, for work that would otherwise copy all of a huge one."""
        bands, height, width = self.values.shape
        step = max(1, _STRIP_VALUES // (bands * width))
        return [slice(start, start + step) for start in range(0, height, step)]

    def missing(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray | None:
        """Which values of a window are missing, shaped (band, y, x), or None if none is."""
        values = self.values[:, rows, cols]
        missing = is_missing(values, self.no_data)
        if self.masked_out is not None:
            if missing is None:
                missing = np.zeros(values.shape, bool)
            missing |= self.masked_out[rows, cols]
        if missing is None or not missing.any():
            return None
        return missing

    def no_data_mask(self) -> np.ndarray | None:
        """Which pixels are missing in every band, shaped (y, x), or None if none is."""
        mask = None
        for rows in self.strips():
            missing = self.missing(rows)
            if missing is None:
                continue
            if mask is None:
                mask = np.zeros(self.values.shape[1:], bool)
            mask[rows] = missing.all(0)
        if mask is None or not mask.any():
            return None
        return mask

    def is_grey(self) -> bool:
        """Whether it has one band, or three equal ones."""
        if len(self.values) != 3:
            return len(self.values) == 1
        first_row = self.values[:, 0]  # settles most colour images at little cost
        return _bands_are_equal(first_row) and _bands_are_equal(self.values)


def _bands_are_equal(values: np.ndarray) -> bool:
    may_hold_nan = values.dtype.kind == "f"
    return all(np.array_equal(values[0], band, equal_nan=may_hold_nan) for band in values[1:])


def bands_come_first(first: int, middle: int, last: int) -> bool:
    """Whether three unnamed axes of these lengths are (band, y, x), and not (y, x, band)."""
    if first == middle:  # two equal axes are a square image
        return False
    if last == 1:  # a single band
        return False
    if middle == last:
        return True
    return first < last


def require_limits(bands: int, pixels: int, planes: int = 1) -> None:
    """Raise `Unreadable` if an image of this size is empty, or too large to decode at once."""
    values = bands * pixels * planes
    if values == 0:
        raise Unreadable("holds no pixels")
    if pixels > limits.MAX_IMAGE_PIXELS:
        raise too_many_pixels()
    if bands > limits.MAX_IMAGE_CHANNELS:
        raise Unreadable(f"has {bands:,} bands, more than the limit of {limits.MAX_IMAGE_CHANNELS}")
    if values > limits.MAX_IMAGE_VALUES:
        raise Unreadable(f"has more than the limit of {limits.MAX_IMAGE_VALUES:,} values. Cut it up")


def too_many_pixels() -> Unreadable:
    return Unreadable(
        f"has more than the limit of {limits.MAX_IMAGE_PIXELS:,} pixels that can be read at once. For segment "
        "and objects, save it as a tiled TIFF, as `gdal_translate -co TILED=YES -co COMPRESS=DEFLATE IN OUT.tif` "
        "does. For other tasks, scale it down or choose a --level"
    )


def no_image(shape: tuple[int, ...]) -> Unreadable:
    return Unreadable(f"holds an array shaped {shape}, which is no image. Move it elsewhere")
