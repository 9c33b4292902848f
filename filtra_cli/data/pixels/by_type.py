"""Scaling each file by the range of its own number type, for runs with `ReadingRules.scale_by_file_type`.

The stored answers of those runs depend on every step here.
"""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from PIL import ImageOps

from filtra_cli.config.datasets import DataSpec
from filtra_cli.errors import InputError
from filtra_cli.io import images
from filtra_cli.io.images import ImageData
from filtra_cli.io.images.npz import StoredArray
from filtra_cli.io.images.pillow import open_image

_WHITE = {"uint8": 255, "uint16": 65535, "float32": 1}  # the value of white in an image file of each type
_CONVENTIONAL_RANGES = ((0.0, 1.0), (0.0, 255.0), (0.0, 65535.0))
_GREY_MODES = ("1", "L", "LA", "La")  # as Pillow names them
_MAX_COLOUR_CHANNELS = 4  # RGBA
_MIN_RANGE_WIDTH = 1e-6  # so that a constant image is not divided by zero
_RAW_PIXELS = images.ReadOptions(
    pixels_only=True,
    first_plane_of_stack=True,
    trust_alpha_tag=True,
    keep_monochrome1=True,
    no_data_per_band=True,
    palette_alpha_as_indices=True,
    lenient_zarr=True,
)


def _read_with_pillow(path: Path) -> np.ndarray:
    """An upright image in [0, 1], shaped (1 or 3, y, x), with transparent parts composited over white."""
    with open_image(path) as image:
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode.startswith(("I", "F")):
            white = 1 if image.mode == "F" else 65535
            unit = np.asarray(image).astype(np.float32) / np.float32(white)
            if not ((unit >= 0) & (unit <= 1)).all():
                raise ValueError("outside its type's range")
            return unit[None]
        mode = "L" if image.mode in _GREY_MODES else "RGB"
        has_alpha = image.has_transparency_data
        if has_alpha:
            mode += "A"
        values = np.atleast_3d(np.array(image.convert(mode)))
    channels = values.transpose(2, 0, 1) / np.float32(255)
    if not has_alpha:
        return channels
    alpha = channels[-1]
    return channels[:-1] * alpha + (1 - alpha)


def _value_range(spec: DataSpec, dtype: np.dtype, chunks: Iterable[np.ndarray]) -> tuple[float, float]:
    """The values that map to 0 and 1: the run's own range, else a conventional one that fits, else the data's."""
    if dtype == np.uint8 and spec.value_range in (None, *_CONVENTIONAL_RANGES):
        return 0.0, 255.0
    if spec.value_range:
        return spec.value_range
    low = np.inf
    high = -np.inf
    for chunk in chunks:
        low = min(low, float(chunk.min()))
        high = max(high, float(chunk.max()))
    whites = [65535.0] if dtype == np.uint16 else [1.0, 255.0]
    for white in whites:
        if 0 <= low <= high <= white:
            return 0.0, white
    return low, max(high, low + _MIN_RANGE_WIDTH)


def _scaled(name: str, values: np.ndarray, value_range: tuple[float, float]) -> ImageData:
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinite values, which this run cannot take. Replace them.")
    low, high = value_range
    unit = (values.astype(np.float64) - low) / (high - low)
    return ImageData(name, unit.astype(np.float32), scaled=True)


def read(path: Path, spec: DataSpec) -> ImageData:
    """A file's image in [0, 1]. One that Pillow cannot read is scaled as an array of its values would be."""
    if spec.channels in (1, 3):
        with contextlib.suppress(Exception):  # the reader below names the cause, if there is one
            return ImageData(str(path), _read_with_pillow(path), scaled=True)
    values = images.read(path, _RAW_PIXELS).values
    return _scaled(str(path), values, _value_range(spec, values.dtype, [values]))


def as_if_read(image: ImageData, spec: DataSpec) -> ImageData:
    """An array, scaled as `read` would scale an image file of it."""
    values = image.values
    white = _WHITE.get(values.dtype.name)
    if white and spec.channels in (1, 3) and 0 <= values.min() <= values.max() <= white:
        return _scaled(image.name, values, (0, white))
    return _scaled(image.name, values, _value_range(spec, values.dtype, [values]))


def _has_channels_first(shape: tuple[int, ...]) -> bool:
    """Whether a stack of images is shaped (image, channel, y, x)."""
    if len(shape) != 4:
        return False
    _, first, middle, last = shape
    if first == middle:
        return False
    return middle == last or first <= _MAX_COLOUR_CHANNELS < last


def rows(array: StoredArray, spec: DataSpec) -> Iterator[ImageData]:
    """Each image of a stack, all scaled by one range."""
    channels_first = _has_channels_first(array.shape)
    value_range = _value_range(spec, array.dtype, array.pieces())
    for number, row in enumerate(array.rows()):
        values = row if channels_first else np.atleast_3d(row).transpose(2, 0, 1)
        yield _scaled(array.row_name(number), values, value_range)
