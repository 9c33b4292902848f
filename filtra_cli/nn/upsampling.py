"""Enlarging feature maps about their centre."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.centring import crop_edges, mean_pool
from filtra_cli.nn.modes import fx_leaf
from filtra_cli.symmetry.fields import FieldType


def centre_to(x: Tensor, height: int, width: int) -> Tensor:
    """Crop both ends of each axis alike, or repeat their edges. An odd pixel is split by averaging neighbours."""
    rows, cols = height - x.shape[2], width - x.shape[3]
    if rows == 0 and cols == 0:
        return x
    down, across = (rows + 1) // 2, (cols + 1) // 2
    if max(down, across) > 0:
        x = F.pad(x, [max(0, across)] * 2 + [max(0, down)] * 2, "replicate")
    if min(down, across) < 0:
        x = crop_edges(x, max(0, -down), max(0, -across))
    return mean_pool(x, (1 + rows % 2, 1 + cols % 2), 1, (0, 0)) if rows % 2 or cols % 2 else x


class FieldUpsample2d(nn.Module):
    """Enlarge by a whole factor, so that layer(g·f) = g·layer(f) for any type, at every size.

    Given `size`, as that of a skip connection, the result is centred on it. That undoes the geometry of
    `FieldPool2d` and of a strided `SteerableConv2d`, whether the size was even or odd.

    >>> import torch
    >>> tuple(FieldUpsample2d(FieldType.regular("c4"))(torch.rand(1, 4, 6, 4), (13, 8)).shape)
    (1, 4, 13, 8)
    """

    def __init__(self, field_type: FieldType, scale: int = 2, mode: str = "bilinear") -> None:
        super().__init__()
        if not isinstance(scale, int) or scale < 1 or mode not in ("bilinear", "nearest"):
            raise InputError("Upsampling is bilinear or nearest, by a whole factor from 1.")
        self.in_type = self.out_type = field_type
        self.scale, self.mode = scale, mode

    @fx_leaf
    def forward(self, x: Tensor, size: Sequence[int] | None = None) -> Tensor:
        self.in_type.require(x)
        x = F.interpolate(x, scale_factor=self.scale, mode=self.mode)
        return x if size is None else centre_to(x, *size)

    def extra_repr(self) -> str:
        return f"{self.mode}, scale={self.scale}"
