"""Seeded float64 images in [0, 1], shaped (count, channels, height, width), for testing a network's equivariance."""

import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.symmetry.planar import soft_disk

_ROUGH_CELLS = 3  # a side; shapes this broad survive a network's pooling
_SMOOTH_CELL_PIXELS = 4  # detail this coarse is little changed by interpolation


def _blobs(count: int, channels: int, size: tuple[int, int], cells: int, generator: torch.Generator) -> Tensor:
    """Value noise: a random grid of `cells` a side, enlarged to `size`."""
    coarse = torch.rand(count, channels, cells, cells, generator=generator, dtype=torch.float64)
    return F.interpolate(coarse, size, mode="bicubic").clamp(0, 1)


def rough_images(count: int, channels: int, size: tuple[int, int], seed: int = 0) -> Tensor:
    """White noise over broad shapes. Noise alone would pool to nearly the same features for every image."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.rand(count, channels, *size, generator=generator, dtype=torch.float64)
    shapes = _blobs(count, channels, size, _ROUGH_CELLS, generator).round()
    return (noise + shapes) / 2


def smooth_images(count: int, channels: int, size: tuple[int, int], seed: int = 0) -> Tensor:
    """Images without fine detail that fade out at the inscribed circle, so that any rotation keeps their content."""
    generator = torch.Generator().manual_seed(seed)
    cells = max(2, min(size) // _SMOOTH_CELL_PIXELS)
    return _blobs(count, channels, size, cells, generator) * soft_disk(*size)
