"""Keeping strided windows symmetric about the centre of an image.

Where the stride does not divide the room that a window has to move in, torch drops the leftover pixels
from the far edge alone, and a turned image loses different pixels from an upright one.
"""

from functools import partial
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.modes import sound_channels_last
from filtra_cli.nn.plain import Call


def leftover(length: int, window: int, stride: int, padding: int) -> int:
    """How many pixels of an axis the last window fails to reach."""
    room = length + 2 * padding - window
    if room < 0:
        raise InputError(
            f"The image is too small for this network: a window of {window} pixels meets a feature map "
            f"of {length}. Use larger images, or fewer pools and strides."
        )
    return room % stride


def mean_pool(x: Tensor, window: tuple[int, int], stride: int, padding: tuple[int, int]) -> Tensor:
    """`avg_pool2d`, padded beforehand: up to torch 2.13 its own padding gives wrong CUDA gradients (issue 188344)."""
    if padding != (0, 0):
        x = F.pad(x, [padding[1], padding[1], padding[0], padding[0]])
    return F.avg_pool2d(x if sound_channels_last(x) else x.contiguous(), window, stride)


def crop_edges(x: Tensor, rows: int, cols: int) -> Tensor:
    """By slicing: exported, a negative padding can crash ONNX Runtime."""
    return x[:, :, rows : x.shape[2] - rows, cols : x.shape[3] - cols]


class Centring(NamedTuple):
    """What to do before a strided convolution, each entry as (height, width)."""

    average: tuple[int, int]
    average_padding: tuple[int, int]
    crop: tuple[int, int]
    padding: tuple[int, int]

    def apply(self, x: Tensor) -> Tensor:
        if self.average == (2, 2) and x.shape[1] < 8:  # on so few channels, torch's pool takes five times as long
            rows, cols = self.average_padding
            x = F.pad(x, [cols, cols, rows, rows])
            x = x[:, :, 1:] + x[:, :, :-1]
            x = (x[..., 1:] + x[..., :-1]) / 4
        elif self.average != (1, 1):
            x = mean_pool(x, self.average, 1, self.average_padding)
        if self.crop != (0, 0):
            x = crop_edges(x, *self.crop)
        return x

    def plain(self) -> list[nn.Module]:
        average = [nn.AvgPool2d(self.average, 1, self.average_padding)] if self.average != (1, 1) else []
        rows, cols = self.crop
        return [*average, *([Call(partial(crop_edges, rows=rows, cols=cols))] if rows or cols else [])]


def centre_convolution(height: int, width: int, window: int, stride: int, padding: int) -> Centring:
    """Share the leftover between both edges; an odd pixel is split by averaging neighbours."""

    def along(length: int) -> tuple[int, int, int, int]:
        spare = leftover(length, window, stride, padding)
        odd, margin = spare % 2, padding - spare // 2
        disk_cache = 1 if odd and margin > 0 else 0
        return 1 + odd, disk_cache, max(0, -margin), max(0, margin - disk_cache)

    rows, cols = along(height), along(width)
    return Centring((rows[0], cols[0]), (rows[1], cols[1]), (rows[2], cols[2]), (rows[3], cols[3]))
