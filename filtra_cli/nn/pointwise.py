"""Layers that treat each pixel alone."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.modes import fx_leaf, is_half_precision
from filtra_cli.symmetry.fields import FieldType, join


def require_permutation(field_type: FieldType, operation: str) -> None:
    """Refuse a type whose channels the group mixes by more than a permutation."""
    if not field_type.permutes:
        raise InputError(f"{operation} breaks the symmetry of {field_type}; it needs regular or trivial fields.")


class FieldReLU(nn.Module):
    """`nn.ReLU`, refusing the field types whose symmetry it would break.

    Law: layer(g·x) = g·layer(x), for regular and trivial fields, whose channels g only permutes. Shape: unchanged.
    """

    def __init__(self, field_type: FieldType, inplace: bool = False) -> None:
        super().__init__()
        require_permutation(field_type, "ReLU")
        self.in_type = self.out_type = field_type
        self.inplace = inplace

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        return F.relu(x, self.inplace)

    def plain(self, height: int, width: int) -> nn.Module:
        return nn.ReLU()


class NormReLU(nn.Module):
    """y = x · max(0, |x| - t) / |x|, where |x| is a field's length at a pixel and t its learned threshold.

    Law: layer(g·x) = g·layer(x), for any type, since rotations and flips keep that length. Shape: unchanged.

    >>> NormReLU(FieldType.vector("c8"), threshold=1.0)(torch.tensor([3.0, 4.0]).view(1, 2, 1, 1)).data.flatten()
    tensor([2.4000, 3.2000])
    """

    def __init__(self, field_type: FieldType, threshold: float = 0.5) -> None:
        super().__init__()
        if not threshold > 0:
            raise InputError(f"The threshold is above zero, not {threshold}.")
        self.in_type = self.out_type = field_type
        self.initial_threshold = threshold
        self.log_threshold = nn.Parameter(torch.empty(field_type.fields))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.constant_(self.log_threshold, math.log(self.initial_threshold))

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        if is_half_precision(x.dtype):  # in float16, the square of a length over 255 overflows
            return self._shorten(x.float(), self.log_threshold.float()).to(x.dtype)
        return self._shorten(x, self.log_threshold)

    def _shorten(self, x: Tensor, log_threshold: Tensor) -> Tensor:
        thresholds = log_threshold.exp().split([block.fields for block in self.in_type.blocks])
        parts = []
        for (_, part), threshold in zip(self.in_type.split(x), thresholds, strict=True):
            squared_threshold = threshold[:, None, None].square()
            squared_length = part.square().sum(1, keepdim=True)
            # Written as 1 - t / max(|x|, t), whose gradient is finite where a field is zero.
            factor = 1 - (squared_threshold / torch.maximum(squared_length, squared_threshold)).sqrt()
            parts.append((part * factor).flatten(1, 2))
        return join(parts)


class FieldDropout(nn.Module):
    """In training, zero whole fields with probability `p`, and scale the others by 1 / (1 - p).

    Law: layer(g·x) = g·layer(x) for each draw, since a field is dropped across the whole image. With `per_pixel`,
    as in `nn.Dropout`, every pixel draws anew, and the law holds only in distribution. Shape: unchanged.
    """

    def __init__(self, field_type: FieldType, p: float = 0.5, per_pixel: bool = False) -> None:
        super().__init__()
        if not 0 <= p < 1:
            raise InputError(f"The dropout probability is at least 0 and below 1, not {p}.")
        self.in_type = self.out_type = field_type
        self.p = p
        self.per_pixel = per_pixel

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        if not self.training or self.p == 0:
            return x
        mask_size = x.shape[2:] if self.per_pixel else (1, 1)
        masks = []  # channels last, as x is in memory
        for block in self.in_type.blocks:
            is_kept = torch.rand(x.shape[0], *mask_size, block.fields, device=x.device) >= self.p
            field_mask = is_kept.to(x.dtype) / (1 - self.p)
            masks.append(field_mask.repeat(1, 1, 1, block.representation.size))
        return x * join(masks, -1).permute(0, 3, 1, 2)

    def plain(self, height: int, width: int) -> nn.Module:
        return nn.Identity()

    def extra_repr(self) -> str:
        return f"p={self.p}"
