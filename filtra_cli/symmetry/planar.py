"""Moving the pixels of images shaped (batch, channels, height, width)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def warp(
    images: Tensor, sources: Tensor, fill: str = "zeros", mode: str = "bilinear", size: tuple[int, int] | None = None
) -> Tensor:
    """Resample each image, to its own size or another: the output at p is the input at `sources @ (p, 1)`.

    `sources` is (batch, 2, 3), in pixels from the centre, with x to the right and y up.
    """
    height, width = size or images.shape[-2:]
    x = torch.arange(width, dtype=images.dtype, device=images.device) - (width - 1) / 2
    y = (height - 1) / 2 - torch.arange(height, dtype=images.dtype, device=images.device)
    points = torch.stack([x.expand(height, -1), y[:, None].expand(-1, width), x.new_ones(height, width)], -1)
    to_unit_square = torch.stack([sources[:, 0] * (2 / images.shape[-1]), sources[:, 1] * (-2 / images.shape[-2])], -1)
    grid = (points.flatten(0, 1) @ to_unit_square).unflatten(1, (height, width))
    return F.grid_sample(images, grid, mode=mode, padding_mode=fill, align_corners=False)


def _cosines(length: int, finer: int) -> Tensor:
    places = (torch.arange(length * finer, dtype=torch.float64)[:, None] + 0.5) / finer
    return torch.cos(places * torch.arange(length, dtype=torch.float64) * torch.pi / length)


def sharp_warp(images: Tensor, sources: Tensor, fill: str = "zeros") -> Tensor:
    """As `warp`, with hardly any blur, and so nearest to a photograph of the moved object.

    It samples a finer copy, which is interpolated through the Fourier transform of the image and its reflections.
    """
    size = images.shape[-2], images.shape[-1]
    finer = 5 if max(size) <= 512 else 1  # odd, so that the old pixels' centres are among the new
    down, across = ((_cosines(n, finer) @ _cosines(n, 1).inverse()).to(images) for n in size)
    count = max(1, 2**24 // (images[0].numel() * finer**2))
    pieces = zip(images.split(count), sources.split(count), strict=True)
    return torch.cat([warp(down @ some @ across.T, maps * finer, fill, "bicubic", size) for some, maps in pieces])


def turn(images: Tensor, degrees: float, mirror: bool = False, mode: str = "bilinear") -> Tensor:
    """Mirror left to right if asked, then turn counter-clockwise. Quarter turns are exact."""
    if mirror:
        images = images.flip(-1)
    if degrees % 90 == 0:
        return images.rot90(int(degrees // 90), (-2, -1))
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    sources = images.new_tensor([[cos, sin, 0], [-sin, cos, 0]])
    return warp(images, sources.expand(len(images), 2, 3), mode=mode)


def disk(height: int, width: int, device: torch.device | None = None, margin: float = 0) -> Tensor:
    """A (height, width) mask of the pixels whose centres lie in the inscribed disk, less a margin."""
    y = torch.arange(height, device=device) * 2 - (height - 1)
    x = torch.arange(width, device=device) * 2 - (width - 1)
    return y[:, None] ** 2 + x**2 <= (min(height, width) - 2 * margin) ** 2


def soft_disk(height: int, width: int, edge: float = 0.3, device: torch.device | None = None) -> Tensor:
    """One in the middle, fading to zero at the inscribed circle, so that turning loses nothing."""
    y, x = (torch.arange(side, device=device) - (side - 1) / 2 for side in (height, width))
    radius = (y[:, None].square() + x.square()).sqrt() / (min(height, width) / 2)
    return torch.sin(((1 - radius) / edge).clamp(0, 1) * torch.pi / 2) ** 2
