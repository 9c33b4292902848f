"""Norms whose statistics come from each image alone, and so behave alike in training and in eval mode.

Axes: b batch, c component, g group of fields, f field within a group, y and x pixel.
"""

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.modes import fx_leaf, is_half_precision
from filtra_cli.symmetry.fields import FieldType, join

# The axes of (b, c, g, f, y, x) that statistics are taken over.
_CHANNELS_AND_PIXELS = (1, 3, 4, 5)
_CHANNELS = (1, 3)


class _SampleNorm(nn.Module):
    """Normalises each block by itself over `axes`. `groups` says, for each block, how many groups its fields form."""

    bias: Tensor | None

    def __init__(
        self, field_type: FieldType, groups: list[int], axes: tuple[int, ...], eps: float, affine: bool
    ) -> None:
        super().__init__()
        self.in_type = self.out_type = field_type
        self.groups = groups
        self.axes = axes
        self.eps = eps
        self.weight = nn.Parameter(torch.ones(field_type.fields)) if affine else None
        if not affine:
            self.bias = None
        elif any(block.representation.permutes for block in field_type.blocks):
            self.bias = nn.Parameter(torch.zeros(field_type.fields))
        else:
            # No field is shifted, and `DistributedDataParallel` refuses an unused parameter. A buffer keeps the key.
            self.register_buffer("bias", torch.zeros(field_type.fields))

    def reset_parameters(self) -> None:
        if self.weight is not None:
            nn.init.ones_(self.weight)
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def _normalise_block(self, x: Tensor, groups: int, fields: slice, is_centred: bool) -> Tensor:
        """From (b, c, field, y, x) to (b, channel, y, x). `fields` is the block's part of the weight and bias."""
        x = x.unflatten(2, (groups, -1))
        if is_centred:
            x = x - x.mean(self.axes, keepdim=True)
        mean_square = x.square().mean(self.axes, keepdim=True)
        x = (x * (mean_square + self.eps).rsqrt()).flatten(2, 3)
        if self.weight is not None:
            x = x * self.weight[fields, None, None]
        if self.bias is not None and is_centred:
            x = x + self.bias[fields, None, None]
        return x.flatten(1, 2)

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        if is_half_precision(x.dtype):
            return self._normalise(x.float()).to(x.dtype)
        return self._normalise(x)

    def _normalise(self, x: Tensor) -> Tensor:
        blocks = zip(self.in_type.split(x), self.groups, self.in_type.field_slices, strict=True)
        parts = []
        for (block, part), groups, fields in blocks:
            parts.append(self._normalise_block(part, groups, fields, is_centred=block.representation.permutes))
        return join(parts)

    def extra_repr(self) -> str:
        return f"{self.in_type.group}: {self.in_type}"


class FieldGroupNorm(_SampleNorm):
    """y = (x - mean) / √(variance + eps) · weight + bias, over the pixels and channels of a group of whole fields.

    The fields of each block are divided into `groups`. A field has one weight and one bias. Irreps other than the
    trivial one are only scaled, by their root mean square.

    Law: layer(g·x) = g·layer(x), for any type. Shape: unchanged.

    >>> tuple(FieldGroupNorm(FieldType.regular("d4", 6), groups=2).weight.shape)
    (6,)
    """

    def __init__(self, field_type: FieldType, groups: int = 1, eps: float = 1e-5, affine: bool = True) -> None:
        if groups < 1 or any(block.fields % groups for block in field_type.blocks):
            raise InputError(f"{field_type} fields cannot be cut into {groups} groups.")
        super().__init__(field_type, [groups for _ in field_type.blocks], _CHANNELS_AND_PIXELS, eps, affine)


class FieldInstanceNorm2d(_SampleNorm):
    """`FieldGroupNorm` with a group for each field.

    Law: layer(g·x) = g·layer(x), for any type. Shape: unchanged.
    """

    def __init__(self, field_type: FieldType, eps: float = 1e-5, affine: bool = True) -> None:
        super().__init__(field_type, [block.fields for block in field_type.blocks], _CHANNELS_AND_PIXELS, eps, affine)


class FieldLayerNorm2d(_SampleNorm):
    """`FieldGroupNorm` over the channels of a block at each pixel alone, as in ConvNeXt.

    Law: layer(g·x) = g·layer(x), for any type. Shape: unchanged.
    """

    def __init__(self, field_type: FieldType, eps: float = 1e-5, affine: bool = True) -> None:
        super().__init__(field_type, [1 for _ in field_type.blocks], _CHANNELS, eps, affine)
