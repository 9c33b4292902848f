"""A 3×3 convolution whose filter's gradient takes a quarter of the multiplies, by Winograd's F(4×4, 3×3).

With AVX2, oneDNN runs the other two passes at the processor's peak, and this one at little over half of it.
Symmetry plays no part here. Tensors are in channels-last memory, the stride is 1 and the padding is 1.

Axes:
    p  one of the 6×6 points at which the tiles are evaluated as polynomials (Toom-Cook)
    n  tile, over all images
"""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.nn.engines.choice import AVX2
from filtra_cli.nn.engines.geometry import Axis, Geometry
from filtra_cli.nn.modes import constant, holds_data, working_dtype

_TAPS = 3
_OUTPUT_TILE = 4
_INPUT_TILE = _OUTPUT_TILE + _TAPS - 1
_POINTS = _INPUT_TILE**2
_FINITE_POINTS = (0, 1, -1, 2, -2)  # along one axis; the sixth is infinity

BLOCK_VALUES = 2**18  # input values transformed at once, so that their tiles stay in cache
# Below any of these, the transforms cost more than the saved multiplies.
_MIN_SIDE = 8
_MIN_CHANNELS = 32
_MIN_MULTIPLIES_PER_TAP = 2**22


def _axis_suits(axis: Axis) -> bool:
    return axis.length >= _MIN_SIDE and axis == Axis(axis.length, _TAPS, stride=1, padding=1, dilation=1)


def suits(x: Tensor, weight: Tensor, geometry: Geometry) -> bool:
    """Whether this dense convolution can run as `Convolve`, and trains faster so."""
    is_training = torch.is_grad_enabled() and weight.requires_grad and not torch.jit.is_tracing()
    if not (AVX2 and is_training and x.is_cpu and holds_data(x) and holds_data(weight)):
        return False
    return (
        all(_axis_suits(axis) for axis in geometry)
        and min(weight.shape[:2]) >= _MIN_CHANNELS
        and x.numel() * len(weight) >= _MIN_MULTIPLIES_PER_TAP
        and working_dtype(x) == torch.float32
    )


def _transform(side: int) -> Tensor:
    """The matrix (p, side²) that takes a square tile to the 6×6 points.

    For a filter or an output tile, it evaluates them as polynomials. For an input tile, it is the transposed
    interpolation from those points.
    """
    at_infinity = np.eye(side)[-1]  # the leading coefficient
    matrix = np.vstack([np.vander(_FINITE_POINTS, side, increasing=True), at_infinity])
    if side == _INPUT_TILE:
        matrix = np.linalg.inv(matrix).T
    return torch.from_numpy(np.kron(matrix, matrix))


def _transformed_tiles(images: Tensor, side: int) -> Tensor:
    """The transforms of the tiles of that side, one for each 4×4 output pixels, shaped (p, n, channel)."""
    _, channels, height, width = images.shape
    margin = (side - _OUTPUT_TILE) // 2
    extra_rows = -height % _OUTPUT_TILE
    extra_cols = -width % _OUTPUT_TILE
    padding = [0, 0, margin, margin + extra_cols, margin, margin + extra_rows]
    images = images.permute(0, 2, 3, 1)
    if any(padding):
        images = F.pad(images, padding)
    tiles = images.unfold(1, side, _OUTPUT_TILE).unfold(2, side, _OUTPUT_TILE)  # (image, row, column, channel, y, x)
    by_pixel = tiles.permute(4, 5, 0, 1, 2, 3).reshape(side**2, -1)
    return (constant(_transform, by_pixel, side) @ by_pixel).view(_POINTS, -1, channels)


def filter_gradient(x: Tensor, output_gradient: Tensor) -> Tensor:
    """The gradient of the filter, shaped (output channel, input channel, 3, 3)."""
    channels = (output_gradient.shape[1], x.shape[1])
    block_images = max(1, BLOCK_VALUES // x[0].numel())
    at_points = x.new_zeros(_POINTS, *channels)
    for x_block, gradient_block in zip(x.split(block_images), output_gradient.split(block_images), strict=True):
        gradient_tiles = _transformed_tiles(gradient_block, _OUTPUT_TILE)
        at_points.baddbmm_(gradient_tiles.mT, _transformed_tiles(x_block, _INPUT_TILE))
    at_taps = constant(_transform, x, _TAPS).T @ at_points.flatten(1)
    return at_taps.view(_TAPS, _TAPS, *channels).permute(2, 3, 0, 1)


class Convolve(torch.autograd.Function):
    """`F.conv2d(x, weight, padding=1)`, with `filter_gradient` in its backward pass."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight)
        return F.conv2d(x, weight, padding=1)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor]:
        (gradient,) = gradients
        x, weight = ctx.saved_tensors
        # A second derivative or a tracer has to follow this pass, so then torch computes both gradients.
        is_followed = torch.is_grad_enabled() or not holds_data(gradient)
        x_gradient, weight_gradient, _ = torch.ops.aten.convolution_backward(
            gradient,
            x,
            weight,
            bias_sizes=None,
            stride=[1, 1],
            padding=[1, 1],
            dilation=[1, 1],
            transposed=False,
            output_padding=[0, 0],
            groups=1,
            output_mask=[ctx.needs_input_grad[0], is_followed, False],
        )
        if not is_followed:
            with torch.autocast("cpu", enabled=False):
                weight_gradient = filter_gradient(x, gradient)
        return x_gradient, weight_gradient
