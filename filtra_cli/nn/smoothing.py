"""Layers that hide the square frame and the pixel grid, so that equivariance holds at angles off the grid too."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.centring import leftover
from filtra_cli.nn.modes import constant, depthwise, fx_leaf
from filtra_cli.nn.plain import Multiply
from filtra_cli.symmetry.fields import FieldType
from filtra_cli.symmetry.planar import soft_disk

_MAX_EDGE_FRACTION = 0.3  # of the radius, so that a small feature map keeps its middle unfaded

_WINDOW_SIGMAS = 3  # a Gaussian is cut off where it has fallen to 1% of its peak
_MIN_SIGMA = 0.2  # pixels; a narrower Gaussian has only one tap
_MAX_SIGMA = 64  # pixels; bounds the window, which is then 385 pixels wide

# Within these sizes, two matrix products train several times faster on a CPU than a depthwise convolution.
_MAX_SIDE_FOR_MATRICES = 128
_MIN_CHANNELS_FOR_MATRICES = 8


def _disk_mask(height: int, width: int, edge: float) -> Tensor:
    """The (height, width) mask that fades over `edge` pixels."""
    edge_fraction = 2 * edge / min(height, width)
    return soft_disk(height, width, min(_MAX_EDGE_FRACTION, edge_fraction))


class DiskMask(nn.Module):
    """Fade every channel to zero at the inscribed circle, over `edge` pixels but at most 0.3 of its radius.

    This removes the corners, which a rotation would move out of the frame.

    Law: layer(g·x) = g·layer(x), at every angle and for any type, since the mask is round. Shape: unchanged.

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
        return x * constant(_disk_mask, x, int(x.shape[2]), int(x.shape[3]), self.edge)

    def plain(self, height: int, width: int) -> nn.Module:
        return Multiply(_disk_mask(height, width, self.edge))

    def extra_repr(self) -> str:
        return f"edge={self.edge}"


def _gaussian_taps(length: int, sigma: float, stride: int, padding: int) -> Tensor:
    """A Gaussian that sums to one, for an axis of that length. Its window takes in the stride's leftover pixels."""
    window = stride + 2 * padding
    window += leftover(length, window, stride, padding)
    offsets = torch.arange(window) - (window - 1) / 2
    taps = (offsets / sigma).square().div(-2).softmax(0)
    return (taps + taps.flip(0)) / 2  # exactly symmetric, whatever the rounding


def _blur_filter(height: int, width: int, channels: int, sigma: float, stride: int, padding: int) -> Tensor:
    """The blur as the weight of a depthwise convolution."""
    vertical = _gaussian_taps(height, sigma, stride, padding)
    horizontal = _gaussian_taps(width, sigma, stride, padding)
    return torch.outer(vertical, horizontal).repeat(channels, 1, 1, 1)


def _blur_matrix(length: int, sigma: float, stride: int, padding: int) -> Tensor:
    """The blur along one axis, shaped (output pixel, input pixel)."""
    taps = _gaussian_taps(length, sigma, stride, padding)
    impulses = F.pad(torch.eye(length), [padding, padding])
    responses = (impulses.unfold(1, len(taps), stride) * taps).sum(2)
    return responses.T.contiguous()


class FieldBlur2d(nn.Module):
    """A Gaussian blur of `sigma` pixels, read at every `stride`-th one, on a grid centred on the image.

    Law: layer(g·x) = g·layer(x), for any type, since a Gaussian is round. It is exact for quarter turns and flips at
    every size, and close at other angles. Shape: the same channels; a side of n pixels becomes n // stride.

    >>> tuple(FieldBlur2d(FieldType.regular("c8"), 1.0, stride=2)(torch.rand(1, 8, 14, 7)).shape)
    (1, 8, 7, 3)
    """

    def __init__(self, field_type: FieldType, sigma: float = 1.0, stride: int = 1) -> None:
        super().__init__()
        if not _MIN_SIGMA <= sigma <= _MAX_SIGMA:
            raise InputError(f"A blur's sigma is from {_MIN_SIGMA} to {_MAX_SIGMA} pixels, not {sigma}.")
        if not isinstance(stride, int) or stride < 1:
            raise InputError(f"A blur's stride is a whole number from 1, not {stride}.")
        self.in_type = self.out_type = field_type
        self.sigma = sigma
        self.stride = stride
        self.padding = max(0, round(_WINDOW_SIGMAS * sigma - stride / 2))
        self.kernel_size = stride + 2 * self.padding

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        channels, height, width = map(int, x.shape[1:])
        trains_on_cpu = x.device.type == "cpu" and x.requires_grad
        if trains_on_cpu and max(height, width) <= _MAX_SIDE_FOR_MATRICES and channels >= _MIN_CHANNELS_FOR_MATRICES:
            return self._blur_by_matrices(x)
        return depthwise(self._blur_by_convolution, x)

    def _blur_by_matrices(self, x: Tensor) -> Tensor:
        """The separable blur as one matrix product for each axis, in channels-last memory."""
        batch = len(x)
        channels, height, width = map(int, x.shape[1:])
        vertical = constant(_blur_matrix, x, height, self.sigma, self.stride, self.padding)
        horizontal = constant(_blur_matrix, x, width, self.sigma, self.stride, self.padding)
        out_height = len(vertical)
        out_width = len(horizontal)
        x = torch.bmm(vertical.expand(batch, -1, -1), x.permute(0, 2, 3, 1).flatten(2))
        x = torch.bmm(horizontal.expand(batch * out_height, -1, -1), x.view(batch * out_height, width, channels))
        return x.view(batch, out_height, out_width, channels).permute(0, 3, 1, 2)

    def _blur_by_convolution(self, x: Tensor) -> Tensor:
        channels, height, width = map(int, x.shape[1:])
        weight = constant(_blur_filter, x, height, width, channels, self.sigma, self.stride, self.padding)
        return F.conv2d(x, weight, stride=self.stride, padding=self.padding, groups=channels)

    def plain(self, height: int, width: int) -> nn.Module:
        channels = self.in_type.channels
        weight = _blur_filter(height, width, channels, self.sigma, self.stride, self.padding)
        window = (weight.shape[2], weight.shape[3])
        conv = nn.Conv2d(
            channels, channels, window, self.stride, self.padding, groups=channels, bias=False, device="meta"
        )
        conv.weight = nn.Parameter(weight)
        return conv

    def extra_repr(self) -> str:
        return f"sigma={self.sigma}, stride={self.stride}"
