"""Rotating, warping and masking images shaped (batch, channels, height, width)."""

import math
from functools import lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor

_OVERSAMPLING = 5  # odd, so that the centres of the original pixels are among those of the finer copy
_MAX_OVERSAMPLED_SIDE = 512  # the finer copy has 25 times the pixels, which is too many for larger images
_VALUES_PER_CHUNK = 2**24  # holds the finer copies to 64 MB of float32 at a time
_MPS_HAS_BICUBIC = torch.__version__ >= "2.11"  # in `grid_sample`; this compares as a version, not as text


def warp(
    images: Tensor, sources: Tensor, fill: str = "zeros", mode: str = "bilinear", size: tuple[int, int] | None = None
) -> Tensor:
    """Apply an affine map to each image: the output at p is the input at `sources @ (p, 1)`.

    `sources` is (batch, 2, 3), in pixels from the centre, with x to the right and y up. `fill` and `mode` are
    `grid_sample`'s `padding_mode` and `mode`. The output is of that `size`, or else of the input's.
    """
    if mode == "bicubic" and images.device.type == "mps" and not _MPS_HAS_BICUBIC:
        return warp(images.cpu(), sources.cpu(), fill, mode, size).to(images.device)
    input_height, input_width = images.shape[-2:]
    height, width = size or (input_height, input_width)
    x = torch.arange(width, dtype=images.dtype, device=images.device) - (width - 1) / 2
    y = (height - 1) / 2 - torch.arange(height, dtype=images.dtype, device=images.device)
    points = torch.stack([x.expand(height, -1), y[:, None].expand(-1, width), x.new_ones(height, width)], -1)
    # `grid_sample` wants coordinates from -1 to 1, with y down.
    to_grid = torch.stack([sources[:, 0] * (2 / input_width), sources[:, 1] * (-2 / input_height)], -1)
    grid = (points.flatten(0, 1) @ to_grid).unflatten(1, (height, width))
    return F.grid_sample(images, grid, mode=mode, padding_mode=fill, align_corners=False)


def _dct_basis(length: int, oversampling: int) -> Tensor:
    """The DCT-II's cosines on an axis of `length` pixels, shaped (length · oversampling, frequency)."""
    positions = (torch.arange(length * oversampling, dtype=torch.float64)[:, None] + 0.5) / oversampling
    frequencies = torch.arange(length, dtype=torch.float64)
    return torch.cos(positions * frequencies * torch.pi / length)


@lru_cache(maxsize=16)
@torch.inference_mode(False)  # a matrix that was first needed in inference mode may yet serve a backward pass
def _dct_upsampling(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The matrix (finer pixel, pixel) that interpolates one axis by its cosine transform. It is uploaded only once."""
    matrix = _dct_basis(length, _OVERSAMPLING) @ _dct_basis(length, 1).inverse()
    return matrix.to(dtype).to(device)


def sharp_warp(images: Tensor, sources: Tensor, fill: str = "zeros") -> Tensor:
    """As `warp`, with hardly any blur: it samples a finer copy of each image, made by DCT interpolation."""
    height, width = images.shape[-2:]
    if max(height, width) > _MAX_OVERSAMPLED_SIDE:
        return warp(images, sources, fill, "bicubic")
    upsample_rows = _dct_upsampling(height, images.dtype, images.device)
    upsample_cols = _dct_upsampling(width, images.dtype, images.device)
    chunk_size = max(1, _VALUES_PER_CHUNK // (images[0].numel() * _OVERSAMPLING**2))
    warped = []
    for chunk, chunk_sources in zip(images.split(chunk_size), sources.split(chunk_size), strict=True):
        finer = upsample_rows @ chunk @ upsample_cols.T
        warped.append(warp(finer, chunk_sources * _OVERSAMPLING, fill, "bicubic", (height, width)))
    return torch.cat(warped)


def rotate(images: Tensor, degrees: float, mirror: bool = False, mode: str = "bilinear") -> Tensor:
    """Flip left to right if `mirror` is set, then rotate counter-clockwise. Quarter turns are exact."""
    if mirror:
        images = images.flip(-1)
    if degrees % 90 == 0:
        return images.rot90(int(degrees // 90), (-2, -1))
    cos = math.cos(math.radians(degrees))
    sin = math.sin(math.radians(degrees))
    sources = images.new_tensor([[cos, sin, 0], [-sin, cos, 0]])
    return warp(images, sources.expand(len(images), 2, 3), mode=mode)


def disk(height: int, width: int, device: torch.device | None = None, margin: float = 0) -> Tensor:
    """A boolean (height, width) mask of the pixels whose centres lie in the inscribed disk, less `margin` pixels."""
    # In half pixels, so that the coordinates are whole numbers and the mask is exactly symmetric.
    y = torch.arange(height, device=device) * 2 - (height - 1)
    x = torch.arange(width, device=device) * 2 - (width - 1)
    radius = min(height, width) - 2 * margin
    return y[:, None] ** 2 + x**2 <= radius**2


def soft_disk(height: int, width: int, edge: float = 0.3, device: torch.device | None = None) -> Tensor:
    """A radial Tukey window, shaped (height, width): one in the middle, and zero from the inscribed circle outwards.

    It fades over the fraction `edge` of the circle's radius.
    """
    y = torch.arange(height, device=device) - (height - 1) / 2
    x = torch.arange(width, device=device) - (width - 1) / 2
    relative_radius = (y[:, None].square() + x.square()).sqrt() / (min(height, width) / 2)
    ramp = ((1 - relative_radius) / edge).clamp(0, 1)
    return torch.sin(ramp * torch.pi / 2) ** 2
