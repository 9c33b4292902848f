"""The one path by which any image becomes a network's input, in training and in prediction alike.

A `unit` array is float32 in [0, 1], shaped (channel, y, x). A `stored` array is what the disk cache keeps of it.
No module of this package imports torch as it loads, so that an export's bundle can run them.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from filtra_cli.config.datasets import DataSpec, ReadingRules
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.pixels import by_type
from filtra_cli.data.pixels.resizing import isotropic, letterbox
from filtra_cli.data.pixels.scaling import Scaled, unit_fill
from filtra_cli.io import images
from filtra_cli.io.images.raster import WHOLE, ImageData, ReadOptions

if TYPE_CHECKING:
    from torch import Tensor

_8_TO_16_BITS = 257  # 65535 / 255


def choice_of(config: DataConfig, spec: DataSpec | None = None) -> ReadOptions:
    """Which bands, plane, level and crop to read from each file. `spec` is that of a trained run, if there is one."""
    rules = ReadingRules() if spec is None else spec.reading
    return ReadOptions(
        config.bands,
        config.plane,
        crop=config.centre_crop,
        dataset=config.dataset,
        level=config.level,
        pixels_only=rules.pixels_only,
        first_plane_of_stack=rules.first_plane_of_stack,
        trust_alpha_tag=rules.trust_alpha_tag,
        keep_monochrome1=rules.keep_monochrome1,
        no_data_per_band=rules.no_data_per_band,
        palette_alpha_as_indices=rules.palette_alpha_as_indices,
        lenient_zarr=rules.lenient_zarr,
        channel_names=tuple(spec.seen.channel_names) if spec else (),
        channel_suffixes=config.channel_suffixes or (tuple(spec.channel_suffixes) if spec else ()),
    )


def read(path: Path, config: DataConfig, spec: DataSpec | None = None) -> ImageData:
    """Read a file as the config asks, under the reading rules of the run that has this spec."""
    if spec is not None and spec.reading.scale_by_file_type:
        return by_type.read(path, spec)
    return images.read(path, choice_of(config, spec))


def stored_type(spec: DataSpec) -> type:
    """16-bit integers hold 8-bit values exactly, with room for what resizing makes of them. Others need floats."""
    if spec.reading.scale_by_file_type or spec.scaling.shared == (0, 255):
        return np.uint16
    return np.float32


def to_stored(unit: np.ndarray, spec: DataSpec) -> np.ndarray:
    unit = unit.clip(0, 1)
    if stored_type(spec) is np.float32:
        return unit
    return np.rint(unit * np.float32(65535)).astype(np.uint16)


def stored_window(scaled: Scaled, rows: slice = WHOLE) -> np.ndarray:
    """Some rows of an image at its own resolution, as they are stored. One that is not to be clipped stays float32."""
    if not scaled.clips:
        return scaled.window(rows)
    image = scaled.image
    if scaled.is_8_bit and len(image.values) == scaled.spec.channels and image.missing(rows) is None:
        return np.multiply(image.values[:, rows], _8_TO_16_BITS, dtype=np.uint16)  # the same result, without floats
    return to_stored(scaled.window(rows), scaled.spec)


def fit(image: ImageData, spec: DataSpec) -> np.ndarray:
    """An image with the network's channels and square size, as it is stored."""
    return _fitted_and_stored(Scaled(image, spec))


def fit_unit(scaled: Scaled) -> np.ndarray:
    """The network's input for a scaled image: the `unit_values` of what `fit` gives, unless it is not to be clipped."""
    return unit_values(_fitted_and_stored(scaled)) if scaled.clips else _square(scaled)


def _fitted_and_stored(scaled: Scaled) -> np.ndarray:
    spec = scaled.spec
    if scaled.shape == (spec.size, spec.size):
        return stored_window(scaled)
    return to_stored(_square(scaled), spec)


def _square(scaled: Scaled) -> np.ndarray:
    spec = scaled.spec
    if spec.isotropic:
        return isotropic(scaled.window(), spec.size)
    return letterbox(scaled.window(), spec.size, unit_fill(spec), spec.reading.resize_with_torch)


def unit_values(stored: np.ndarray) -> np.ndarray:
    """Stored values as float32 in [0, 1]."""
    white = 1 if stored.dtype.kind == "f" else np.iinfo(stored.dtype).max
    return np.divide(stored, np.float32(white), dtype=np.float32)


def to_unit(stored: np.ndarray) -> "Tensor":
    """`unit_values` as a tensor."""
    import torch

    return torch.from_numpy(unit_values(stored))
