"""Seeded images for probing a network."""

import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.symmetry.planar import soft_disk


def _blobs(count: int, channels: int, size: tuple[int, int], cells: int, generator: torch.Generator) -> Tensor:
    coarse = torch.rand(count, channels, cells, cells, generator=generator, dtype=torch.float64)
    return F.interpolate(coarse, size, mode="bicubic").clamp(0, 1)


def rough_images(count: int, channels: int, size: tuple[int, int], seed: int = 0) -> Tensor:
    """Noise over broad shapes, in [0, 1]. Noise alone pools to nearly the same features for every image."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.rand(count, channels, *size, generator=generator, dtype=torch.float64)
    return (noise + _blobs(count, channels, size, 3, generator).round()) / 2


def smooth_images(count: int, channels: int, size: tuple[int, int], seed: int = 0) -> Tensor:
    """Disk-masked images in [0, 1] with no detail finer than about four pixels."""
    generator = torch.Generator().manual_seed(seed)
    return _blobs(count, channels, size, max(2, min(size) // 4), generator) * soft_disk(*size)
