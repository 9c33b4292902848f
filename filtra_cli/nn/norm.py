"""Batch normalisation with statistics shared across each field."""

import torch
from torch import Tensor, nn

from filtra_cli.nn.moments import across_ranks, channel_moments, scale_and_shift
from filtra_cli.nn.plain import Affine
from filtra_cli.symmetry.fields import Block, FieldType, join


class FieldBatchNorm2d(nn.Module):
    """y = (x - mean) / √(variance + eps) · weight + bias, with one of each for a whole field.

    Regular and trivial fields are shifted and scaled. Any other irrep is only scaled, by its root mean
    square, as a shift would give it a preferred direction. With `scale=False` there is no weight. With
    `synchronise` set, statistics span all ranks of `torch.distributed`, on any device.

    >>> tuple(FieldBatchNorm2d(FieldType.regular("c4", 3)).running_mean.shape)
    (3,)
    """

    running_mean: Tensor
    running_var: Tensor

    def __init__(self, field_type: FieldType, eps: float = 1e-5, momentum: float = 0.1, scale: bool = True) -> None:
        super().__init__()
        self.in_type = self.out_type = field_type
        self.eps, self.momentum, self.synchronise = eps, momentum, False
        self.weight = nn.Parameter(torch.ones(field_type.fields)) if scale else None
        self.bias = nn.Parameter(torch.zeros(field_type.fields))
        self.register_buffer("running_mean", torch.zeros(field_type.fields))
        self.register_buffer("running_var", torch.ones(field_type.fields))

    def _spans(self) -> list[tuple[Block, slice]]:
        spans, start = [], 0
        for block in self.in_type.blocks:
            spans.append((block, slice(start, start + block.fields)))
            start += block.fields
        return spans

    def _affine(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """From the statistics of each field to the scale and shift of each channel."""
        scale = (variances + self.eps).rsqrt()
        if self.weight is not None:
            scale = scale * self.weight
        shift, scales, shifts = self.bias - means * scale, [], []
        for block, span in self._spans():
            scales.append(scale[span].repeat(block.representation.size))
            shifts.append(shift[span].repeat(block.representation.size) * float(block.representation.permutes))
        return join(scales, 0), join(shifts, 0)

    def affine(self) -> tuple[Tensor, Tensor]:
        """The scale and shift that eval mode applies to each channel."""
        return self._affine(self.running_mean, self.running_var)

    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        scale, shift = self._affine(*self._statistics(x)) if self.training else self.affine()
        return scale_and_shift(x, scale, shift)

    def plain(self, height: int, width: int) -> nn.Module:
        return Affine(*(values[:, None, None] for values in self.affine()))

    def _statistics(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The batch's mean and variance for each field, which also update the running ones."""
        mean, variance = channel_moments(x)
        count = mean.new_full((1,), x.numel() // x.shape[1])
        if self.synchronise:
            mean, variance, count = across_ranks(mean, variance, count)
        means, variances, corrections = [], [], []
        for block, part in self.in_type.split(torch.stack([mean, variance])):
            centred, samples = block.representation.permutes, count * block.representation.size
            means.append(part[0].mean(0) * float(centred))
            variances.append((part[1] + (part[0] - means[-1]).square()).mean(0))
            corrections.append((samples / (samples - int(centred)).clamp(min=1)).expand(block.fields))
        mean, variance = join(means, 0).to(self.bias.dtype), join(variances, 0).to(self.bias.dtype)
        with torch.no_grad():
            self.running_mean.lerp_(mean, self.momentum)
            self.running_var.lerp_(variance * join(corrections, 0).to(variance.dtype), self.momentum)
        return mean, variance

    def extra_repr(self) -> str:
        return f"{self.in_type.group}: {self.in_type}"
