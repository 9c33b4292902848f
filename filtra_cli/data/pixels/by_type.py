"""How a run of format 1 reads and scales its pixels. Its answers depend on every step here."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import ImageOps

from filtra_cli.config.datasets import DataSpec
from filtra_cli.errors import InputError
from filtra_cli.io import images as readers
from filtra_cli.io.images import ImageData
from filtra_cli.io.images.npz import StoredArray
from filtra_cli.io.images.pillow import open_image


def _by_pillow(path: Path) -> np.ndarray:
    """Upright, in 1 or 3 channels, over the range of its type, with anything transparent laid over white."""
    with warnings.catch_warnings(action="ignore"), open_image(path) as image:
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode.startswith(("I", "F")):
            unit = np.asarray(image).astype(np.float32) / np.float32(1 if image.mode == "F" else 65535)
            if not ((unit >= 0) & (unit <= 1)).all():
                raise ValueError("outside its type's range")
            return unit[None]
        mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
        transparent = image.has_transparency_data
        values = np.atleast_3d(np.array(image.convert(mode + "A" * transparent)))
    image_data = torch.from_numpy(values).permute(2, 0, 1) / 255
    return (image_data[:-1] * image_data[-1] + (1 - image_data[-1]) if transparent else image_data).numpy()


def _span(spec: DataSpec, dtype: np.dtype, pieces: Iterable[np.ndarray]) -> tuple[float, float]:
    """The run's range; or else the conventional one that the values fit, or their own."""
    if dtype == np.uint8 and spec.value_range in (None, (0.0, 1.0), (0.0, 255.0), (0.0, 65535.0)):
        return 0.0, 255.0
    if spec.value_range:
        return spec.value_range
    low, high = np.inf, -np.inf
    for piece in pieces:
        low, high = min(low, float(piece.min())), max(high, float(piece.max()))
    top = next((top for top in ([65535.0] if dtype == np.uint16 else [1.0, 255.0]) if 0 <= low <= high <= top), None)
    return (0.0, top) if top else (low, max(high, low + 1e-6))


def _scaled(name: str, values: np.ndarray, span: tuple[float, float]) -> ImageData:
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinite values, which this run cannot take. Replace them.")
    return ImageData(
        name, ((values.astype(np.float64) - span[0]) / (span[1] - span[0])).astype(np.float32), scaled=True
    )


def read(path: Path, spec: DataSpec) -> ImageData:
    """A file that format 1 could not use is scaled as an array of its numbers would be."""
    if spec.channels in (1, 3):
        with contextlib.suppress(Exception):  # today's readers name the cause, if there is one
            return ImageData(str(path), _by_pillow(path), scaled=True)
    values = readers.read(path, readers.Choice(pixels_only=True)).values
    return _scaled(str(path), values, _span(spec, values.dtype, [values]))


def as_if_read(image: ImageData, spec: DataSpec) -> ImageData:
    """An array, scaled as `read` would scale an image file of it."""
    values, top = image.values, {"uint8": 255, "uint16": 65535, "float32": 1}.get(image.values.dtype.name, 0)
    ordinary = top and spec.channels in (1, 3) and 0 <= values.min() <= values.max() <= top
    return _scaled(image.name, values, (0, top) if ordinary else _span(spec, values.dtype, [values]))


def rows(array: StoredArray, spec: DataSpec) -> Iterator[ImageData]:
    first, middle, last = (*array.shape, 1)[1:4]
    leading = len(array.shape) == 4 and first != middle and (middle == last or first <= 4 < last)
    span = _span(spec, array.dtype, array.pieces())
    for number, row in enumerate(array.rows()):
        yield _scaled(array.row_name(number), row if leading else np.atleast_3d(row).transpose(2, 0, 1), span)
