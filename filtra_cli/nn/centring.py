"""Keeping strided windows symmetric about the centre of an image.

Where the stride does not divide the distance that a window can move, torch drops the leftover pixels from the far
edge alone. A rotated image would then lose other pixels than an upright one.
"""

from functools import partial
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.modes import channels_last_is_safe
from filtra_cli.nn.plain import Call

# The layers for `nn.Conv2d`'s padding modes other than zeros. Each treats all four edges alike.
EDGE_PADDINGS: dict[str, type[nn.Module]] = {
    "reflect": nn.ReflectionPad2d,
    "replicate": nn.ReplicationPad2d,
    "circular": nn.CircularPad2d,
}
_MIN_CHANNELS_FOR_AVG_POOL = 8  # on fewer, `avg_pool2d` takes five times as long as adding slices


def leftover(length: int, window: int, stride: int, padding: int) -> int:
    """How many pixels of a padded axis the last window fails to reach."""
    travel = length + 2 * padding - window
    if travel < 0:
        raise InputError(
            f"The image is too small for this network: a window of {window} pixels meets a feature map "
            f"of {length}. Use larger images, or fewer pools and strides."
        )
    return travel % stride


def mean_pool(x: Tensor, window: tuple[int, int], stride: int, padding: tuple[int, int]) -> Tensor:
    """`avg_pool2d`, padded beforehand: up to torch 2.13 its own padding gives wrong CUDA gradients (issue 188344)."""
    rows, cols = padding
    if rows or cols:
        x = F.pad(x, [cols, cols, rows, rows])
    if not channels_last_is_safe(x):
        x = x.contiguous()
    return F.avg_pool2d(x, window, stride)


def crop_edges(x: Tensor, rows: int, cols: int) -> Tensor:
    """Remove that many rows and columns from each edge. It slices, as a negative padding can crash ONNX Runtime."""
    return x[:, :, rows : x.shape[2] - rows, cols : x.shape[3] - cols]


class Centring(NamedTuple):
    """The steps before a strided convolution that centre its windows. Each pair is (along height, along width)."""

    average_window: tuple[int, int]  # 2 averages neighbours, which moves the grid by half a pixel; 1 does nothing
    average_padding: tuple[int, int]
    crop: tuple[int, int]  # pixels to remove from each edge
    padding: tuple[int, int]  # what the convolution itself is left to pad
    edge_padding: int = 0  # pixels that are added first, at all four edges, where the padding is not zeros
    edge_mode: str = "zeros"

    def apply(self, x: Tensor) -> Tensor:
        """`x` extended, averaged and cropped, ready for a convolution with `self.padding` of zeros."""
        if self.edge_padding:
            x = F.pad(x, [self.edge_padding] * 4, self.edge_mode)
        if self.average_window == (2, 2) and x.shape[1] < _MIN_CHANNELS_FOR_AVG_POOL:
            rows, cols = self.average_padding
            x = F.pad(x, [cols, cols, rows, rows])
            x = x[:, :, 1:] + x[:, :, :-1]
            x = (x[..., 1:] + x[..., :-1]) / 4
        elif self.average_window != (1, 1):
            x = mean_pool(x, self.average_window, 1, self.average_padding)
        if self.crop != (0, 0):
            x = crop_edges(x, *self.crop)
        return x

    def plain(self) -> list[nn.Module]:
        """`apply`, as ordinary torch layers."""
        layers: list[nn.Module] = []
        if self.edge_padding:
            layers.append(EDGE_PADDINGS[self.edge_mode](self.edge_padding))
        if self.average_window != (1, 1):
            layers.append(nn.AvgPool2d(self.average_window, 1, self.average_padding))
        if self.crop != (0, 0):
            rows, cols = self.crop
            layers.append(Call(partial(crop_edges, rows=rows, cols=cols)))
        return layers


def centre_convolution(height: int, width: int, window: int, stride: int, padding: int) -> Centring:
    """Take half of the leftover pixels from each edge. An odd one is split by averaging neighbours."""
    along_height = _centre_axis(height, window, stride, padding)
    along_width = _centre_axis(width, window, stride, padding)
    average_window, average_padding, crop, remaining_padding = zip(along_height, along_width, strict=True)
    return Centring(average_window, average_padding, crop, remaining_padding)


def _centre_axis(length: int, window: int, stride: int, padding: int) -> tuple[int, int, int, int]:
    """The four pairs of `Centring` for one axis."""
    spare = leftover(length, window, stride, padding)
    is_odd = spare % 2 == 1
    margin = padding - spare // 2  # the padding that remains at each edge; below zero it is a crop
    average_window = 2 if is_odd else 1
    average_padding = 1 if is_odd and margin > 0 else 0
    crop = max(0, -margin)
    return average_window, average_padding, crop, max(0, margin - average_padding)
