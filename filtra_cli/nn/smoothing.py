"""Layers that hide the square frame and the pixel grid, so that angles off the grid hold too."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.centring import leftover
from filtra_cli.nn.modes import constant, depthwise, fx_leaf
from filtra_cli.symmetry.fields import FieldType
from filtra_cli.symmetry.planar import soft_disk

_LONGEST_BY_MATRIX = 128  # up to that side, two matrix products train several times faster on a CPU


def _mask(height: int, width: int, edge: float) -> Tensor:
    return soft_disk(height, width, min(0.3, 2 * edge / min(height, width)))


def _bell(length: int, sigma: float, stride: int, padding: int) -> Tensor:
    """The window takes in the pixels that the stride would leave over."""
    taps = stride + 2 * padding + leftover(length, stride + 2 * padding, stride, padding)
    bell = ((torch.arange(taps) - (taps - 1) / 2) / sigma).square().div(-2).softmax(0)
    return (bell + bell.flip(0)) / 2  # which no rounding can make lopsided


def _filter(height: int, width: int, channels: int, *blur: Any) -> Tensor:
    return torch.outer(_bell(height, *blur), _bell(width, *blur)).repeat(channels, 1, 1, 1)


def _matrix(length: int, sigma: float, stride: int, padding: int) -> Tensor:
    """The blur along one axis."""
    pixels, bell = F.pad(torch.eye(length), [padding] * 2), _bell(length, sigma, stride, padding)
    return (pixels.unfold(1, len(bell), stride) * bell).sum(2).T.contiguous()


class _Times(nn.Module):
    factor: Tensor

    def __init__(self, factor: Tensor) -> None:
        super().__init__()
        self.register_buffer("factor", factor)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.factor


class DiskMask(nn.Module):
    """Fade every channel to zero at the inscribed circle, over `edge` pixels but at most 0.3 of its radius.

    The mask depends on the distance from the centre alone, so layer(g·f) = g·layer(f) at every angle and for any
    type. It removes the corners, which a turn would move out of the frame.

    >>> DiskMask(FieldType.trivial("c8"))(torch.ones(1, 1, 9, 9))[0, 0].diagonal().round(decimals=1)
    tensor([0.0000, 0.1000, 1.0000, 1.0000, 1.0000, 1.0000, 1.0000, 0.1000, 0.0000])
    """

    def __init__(self, field_type: FieldType, edge: float = 1.5) -> None:
        super().__init__()
        if not edge > 0:
            raise InputError(f"A mask's edge is a number of pixels above 0, not {edge}.")
        self.in_type = self.out_type = field_type
        self.edge = edge

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        return x * constant(_mask, x, int(x.shape[2]), int(x.shape[3]), self.edge)

    def plain(self, height: int, width: int) -> nn.Module:
        return _Times(_mask(height, width, self.edge))

    def extra_repr(self) -> str:
        return f"edge={self.edge}"


class FieldBlur2d(nn.Module):
    """A Gaussian blur of `sigma` pixels, read at every `stride`-th one, on a grid centred on the image.

    A Gaussian is round, so layer(g·f) = g·layer(f) for any type: exactly for quarter turns and flips at every
    size, and closely at other angles. A side of n pixels becomes n // stride, as under `FieldPool2d`.

    >>> tuple(FieldBlur2d(FieldType.regular("c8"), 1.0, stride=2)(torch.rand(1, 8, 14, 7)).shape)
    (1, 8, 7, 3)
    """

    def __init__(self, field_type: FieldType, sigma: float = 1.0, stride: int = 1) -> None:
        super().__init__()
        if not (0.2 <= sigma <= 64 and isinstance(stride, int) and stride >= 1):
            raise InputError("A blur's sigma is from 0.2 to 64 pixels, and its stride a whole number from 1.")
        self.in_type = self.out_type = field_type
        self.sigma, self.stride = sigma, stride
        self.padding = max(0, round(3 * sigma - stride / 2))
        self.kernel_size = stride + 2 * self.padding

    @property
    def _blur(self) -> tuple[float, int, int]:
        return self.sigma, self.stride, self.padding

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        channels, height, width = map(int, x.shape[1:])
        if x.device.type == "cpu" and x.requires_grad and max(height, width) <= _LONGEST_BY_MATRIX and channels >= 8:
            down, across = constant(_matrix, x, height, *self._blur), constant(_matrix, x, width, *self._blur)
            rows = torch.bmm(down.expand(len(x), -1, -1), x.permute(0, 2, 3, 1).flatten(2))
            both = torch.bmm(across.expand(len(x) * len(down), -1, -1), rows.view(-1, width, channels))
            return both.view(len(x), len(down), len(across), channels).permute(0, 3, 1, 2)

        def convolve(y: Tensor) -> Tensor:
            weight = constant(_filter, y, height, width, channels, *self._blur)
            return F.conv2d(y, weight, None, self.stride, self.padding, 1, channels)

        return depthwise(convolve, x)

    def plain(self, height: int, width: int) -> nn.Module:
        weight, count = _filter(height, width, self.in_type.channels, *self._blur), self.in_type.channels
        window = weight.shape[2], weight.shape[3]
        conv = nn.Conv2d(count, count, window, self.stride, self.padding, groups=count, bias=False, device="meta")
        conv.weight = nn.Parameter(weight)
        return conv

    def extra_repr(self) -> str:
        return f"sigma={self.sigma}, stride={self.stride}"
