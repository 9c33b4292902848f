"""Norms whose statistics come from each image alone, and so behave alike in training and in eval mode.

Axes: b batch, c component, g group of fields, f field within a group, y and x pixel.
"""

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.modes import fx_leaf
from filtra_cli.symmetry.fields import FieldType, join


class _SampleNorm(nn.Module):
    """Each block is normalised by itself, in `groups` runs of its fields, over `axes` of (b, c, g, f, y, x)."""

    def __init__(
        self, field_type: FieldType, groups: list[int], axes: tuple[int, ...], eps: float, affine: bool
    ) -> None:
        super().__init__()
        self.in_type = self.out_type = field_type
        self.groups, self.axes, self.eps = groups, axes, eps
        self.weight = nn.Parameter(torch.ones(field_type.fields)) if affine else None
        self.bias = nn.Parameter(torch.zeros(field_type.fields)) if affine else None

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        parts, start = [], 0
        wide = x.float() if x.element_size() < 4 else x
        for (block, part), groups in zip(self.in_type.split(wide), self.groups, strict=True):
            part, centred = part.unflatten(2, (groups, -1)), block.representation.permutes
            if centred:
                part = part - part.mean(self.axes, keepdim=True)
            part = (part * (part.square().mean(self.axes, keepdim=True) + self.eps).rsqrt()).flatten(2, 3)
            if self.weight is not None and self.bias is not None:
                part = part * self.weight[start : start + block.fields, None, None]
                part = part + self.bias[start : start + block.fields, None, None] if centred else part
            parts.append(part.flatten(1, 2))
            start += block.fields
        return join(parts) if wide is x else join(parts).to(x.dtype)

    def extra_repr(self) -> str:
        return f"{self.in_type.group}: {self.in_type}"


class FieldGroupNorm(_SampleNorm):
    """y = (x - mean) / √(variance + eps) · weight + bias, over the pixels and channels of a group of whole fields.

    Each block of the type is cut into `groups` runs of fields. A field has one weight and one bias. Irreps
    other than the trivial one are only scaled, by their root mean square. So layer(g·f) = g·layer(f).

    >>> tuple(FieldGroupNorm(FieldType.regular("d4", 6), groups=2).weight.shape)
    (6,)
    """

    def __init__(self, field_type: FieldType, groups: int = 1, eps: float = 1e-5, affine: bool = True) -> None:
        if groups < 1 or any(block.fields % groups for block in field_type.blocks):
            raise InputError(f"{field_type} fields cannot be cut into {groups} groups.")
        super().__init__(field_type, [groups] * len(field_type.blocks), (1, 3, 4, 5), eps, affine)


class FieldInstanceNorm2d(_SampleNorm):
    """`FieldGroupNorm` with a group for each field."""

    def __init__(self, field_type: FieldType, eps: float = 1e-5, affine: bool = True) -> None:
        super().__init__(field_type, [block.fields for block in field_type.blocks], (1, 3, 4, 5), eps, affine)


class FieldLayerNorm2d(_SampleNorm):
    """`FieldGroupNorm` over the channels of a block at each pixel alone, as in ConvNeXt."""

    def __init__(self, field_type: FieldType, eps: float = 1e-5, affine: bool = True) -> None:
        super().__init__(field_type, [1] * len(field_type.blocks), (1, 3), eps, affine)
