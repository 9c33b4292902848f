"""A 3×3 convolution whose filter's gradient takes a quarter of the multiplies, by Winograd's F(4×4, 3×3).

With AVX2, oneDNN runs the other two passes at the processor's peak, and this one at little over half of it.
Symmetry plays no part here. Tensors are channels-last, and the padding is 1.
"""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.nn.engines.choice import AVX2
from filtra_cli.nn.engines.geometry import Geometry
from filtra_cli.nn.modes import constant, holds_data, working_dtype

_BLOCK_VALUES = 2**18


def suits(x: Tensor, weight: Tensor, geometry: Geometry) -> bool:
    """Whether this dense convolution is one that trains faster here."""
    trains = torch.is_grad_enabled() and weight.requires_grad and not torch.jit.is_tracing()
    if not (AVX2 and trains and x.is_cpu and holds_data(x) and holds_data(weight)):
        return False
    usual = all(axis[1:] == (3, 1, 1, 1) and axis.length >= 8 for axis in geometry)
    large = min(weight.shape[:2]) >= 32 and x.numel() * len(weight) >= 2**22
    return usual and large and working_dtype(x) == torch.float32


def _transform(size: int) -> Tensor:
    """A polynomial of `size` terms, evaluated at six points along each axis. For 6, the transposed interpolation."""
    values = np.vstack([np.vander([0, 1, -1, 2, -2], size, increasing=True), np.eye(size)[-1]])
    values = np.linalg.inv(values).T if size == 6 else values
    return torch.from_numpy(np.kron(values, values))


def _tiles(images: Tensor, size: int) -> Tensor:
    """The transforms of tiles that start at every fourth pixel, shaped (36, tile, channel)."""
    margin, (channels, height, width) = size // 2 - 2, images.shape[1:]
    padding = [0, 0, margin, margin + -width % 4, margin, margin + -height % 4]
    images = F.pad(images.permute(0, 2, 3, 1), padding) if any(padding) else images.permute(0, 2, 3, 1)
    tiles = images.unfold(1, size, 4).unfold(2, size, 4).permute(4, 5, 0, 1, 2, 3).reshape(size**2, -1)
    return (constant(_transform, tiles, size) @ tiles).view(36, -1, channels)


class Convolve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight)
        return F.conv2d(x, weight, padding=1)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor]:
        (gradient,), (x, weight) = gradients, ctx.saved_tensors
        followed = torch.is_grad_enabled() or not holds_data(gradient)
        sizes, wanted = ([1, 1], [1, 1], [1, 1], False, [0, 0], 1), [ctx.needs_input_grad[0], followed, False]
        back, by_weight, _ = torch.ops.aten.convolution_backward(gradient, x, weight, None, *sizes, wanted)
        if followed:
            return back, by_weight
        count, total = max(1, _BLOCK_VALUES // x[0].numel()), x.new_zeros(36, *weight.shape[:2])
        with torch.autocast("cpu", enabled=False):
            for some, own in zip(x.split(count), gradient.split(count), strict=True):
                total.baddbmm_(_tiles(own, 4).mT, _tiles(some, 6))
            return back, (constant(_transform, x, 3).T @ total.flatten(1)).view(3, 3, *weight.shape[:2]).permute(
                2, 3, 0, 1
            )
