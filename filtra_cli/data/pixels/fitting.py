"""The one path by which any image becomes a network's input, in training and in prediction alike."""

from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.pixels import by_type
from filtra_cli.data.pixels.scaling import Scaled, unit_fill
from filtra_cli.io import images as readers
from filtra_cli.io.images.raster import WHOLE, Choice, ImageData


def choice_of(config: DataConfig, spec: DataSpec | None = None) -> Choice:
    pixels_only = spec is not None and spec.reading.pixels_only
    return Choice(
        config.bands,
        config.plane,
        crop=config.centre_crop,
        dataset=config.dataset,
        pixels_only=pixels_only,
        level=config.level,
    )


def read(path: Path, config: DataConfig, spec: DataSpec | None = None) -> ImageData:
    """A file's image as that config asks for it, and as a run with that spec knows it."""
    if spec is not None and spec.reading.scale_by_file_type:
        return by_type.read(path, spec)
    return readers.read(path, choice_of(config, spec))


def squared(unit: np.ndarray, size: int, fill: np.ndarray | float = 0.0) -> np.ndarray:
    """Scale the longer side to `size`, and pad the shorter equally at both ends, which commutes with turning."""
    height, width = unit.shape[1:]
    margins = [min(round((size - side * size / max(height, width)) / 2), (size - 1) // 2) for side in (height, width)]
    result = np.full((len(unit), size, size), fill, np.float32)
    inner = result[:, margins[0] : size - margins[0], margins[1] : size - margins[1]]
    given = torch.from_numpy(np.ascontiguousarray(unit))[None]
    inner[:] = F.interpolate(given, inner.shape[1:], mode="bilinear", antialias=True)[0].numpy()
    return result


def _resampler(length: int, size: int, scale: float) -> np.ndarray:
    """The matrix (size, length) of a centred, antialiased linear resize. A row sums to less than 1 at the edge."""
    centres, width = (np.arange(size) - (size - 1) / 2) / scale + (length - 1) / 2, max(1.0, 1 / scale)
    weights = (1 - np.abs(np.arange(length) - centres[:, None]) / width).clip(0)
    inside = ((length / 2 - np.abs(centres - (length - 1) / 2)) * scale + 0.5).clip(0, 1)
    return (weights * (inside / weights.sum(1).clip(1e-12))[:, None]).astype(np.float32)


def isotropic(unit: np.ndarray, size: int) -> np.ndarray:
    """As `squared`, with one factor for both axes, so that angles stay. The padding is the mean of the rim."""
    down, across = (_resampler(length, size, size / max(unit.shape[1:])) for length in unit.shape[1:])
    fill = np.hstack([unit[:, 0], unit[:, -1], unit[:, :, 0], unit[:, :, -1]]).mean(1)[:, None, None]
    return down @ (unit - fill) @ across.T + fill


def stored_type(spec: DataSpec) -> type:
    """16-bit integers hold 8-bit values exactly, with room for what resizing makes of them. Others need floats."""
    return np.uint16 if spec.scaling is None or spec.scaling.shared == (0, 255) else np.float32


def to_stored(unit: np.ndarray, spec: DataSpec) -> np.ndarray:
    unit = unit.clip(0, 1)
    return unit if stored_type(spec) is np.float32 else np.rint(unit * np.float32(65535)).astype(np.uint16)


def stored_window(scaled: Scaled, rows: slice = WHOLE) -> np.ndarray:
    image = scaled.image
    if scaled.ordinary and len(image.values) == scaled.spec.channels and image.missing(rows) is None:
        return np.multiply(image.values[:, rows], 257, dtype=np.uint16)  # the same, sooner
    return to_stored(scaled.window(rows), scaled.spec)


def fit(image: ImageData, spec: DataSpec) -> np.ndarray:
    """An image with the network's channels and square size, as it is stored."""
    scaled = Scaled(image, spec)
    if scaled.shape == (spec.size, spec.size):
        return stored_window(scaled)
    unit = scaled.window()
    return to_stored(isotropic(unit, spec.size) if spec.isotropic else squared(unit, spec.size, unit_fill(spec)), spec)


def to_unit(stored: np.ndarray) -> Tensor:
    """Stored values as floats in [0, 1]."""
    top = 1 if stored.dtype.kind == "f" else np.iinfo(stored.dtype).max
    return torch.from_numpy(np.divide(stored, np.float32(top), dtype=np.float32))
