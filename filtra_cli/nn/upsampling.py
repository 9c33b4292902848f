"""Enlarging feature maps about their centre."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.centring import crop_edges, mean_pool
from filtra_cli.nn.modes import fx_leaf
from filtra_cli.symmetry.fields import FieldType


def centre_to(x: Tensor, height: int, width: int) -> Tensor:
    """Bring feature maps to that size about their centre, by cropping or by repeating their edges.

    Both edges change alike. An odd difference is rounded up, and averaging neighbours then removes the extra pixel.
    """
    missing_rows = height - x.shape[2]
    missing_cols = width - x.shape[3]
    if missing_rows == 0 and missing_cols == 0:
        return x
    # The pixels to add at each edge. A negative number is a crop.
    rows = (missing_rows + 1) // 2
    cols = (missing_cols + 1) // 2
    if rows > 0 or cols > 0:
        pad_rows = max(0, rows)
        pad_cols = max(0, cols)
        x = F.pad(x, [pad_cols, pad_cols, pad_rows, pad_rows], "replicate")
    if rows < 0 or cols < 0:
        x = crop_edges(x, max(0, -rows), max(0, -cols))
    if missing_rows % 2 or missing_cols % 2:
        window = (1 + missing_rows % 2, 1 + missing_cols % 2)
        x = mean_pool(x, window, stride=1, padding=(0, 0))
    return x


class FieldUpsample2d(nn.Module):
    """Enlarge by a whole factor, bilinearly or by repeating the nearest pixel.

    Called with a `size`, such as that of a skip connection, it centres the result on that size. This undoes the
    geometry of `FieldPool2d` and of a strided `SteerableConv2d`, whether the size was even or odd.

    Law: layer(g·x) = g·layer(x), for any type and at every size.
    Shape: the same channels, at `scale` times the height and width, or at `size`.

    >>> import torch
    >>> tuple(FieldUpsample2d(FieldType.regular("c4"))(torch.rand(1, 4, 6, 4), (13, 8)).shape)
    (1, 4, 13, 8)
    """

    def __init__(self, field_type: FieldType, scale: int = 2, mode: str = "bilinear") -> None:
        super().__init__()
        if not isinstance(scale, int) or scale < 1 or mode not in ("bilinear", "nearest"):
            raise InputError("Upsampling is bilinear or nearest, by a whole factor from 1.")
        self.in_type = self.out_type = field_type
        self.scale = scale
        self.mode = mode

    @fx_leaf
    def forward(self, x: Tensor, size: Sequence[int] | None = None) -> Tensor:
        self.in_type.require(x)
        x = F.interpolate(x, scale_factor=self.scale, mode=self.mode)
        return x if size is None else centre_to(x, *size)

    def extra_repr(self) -> str:
        return f"{self.mode}, scale={self.scale}"
