"""Batch normalisation with statistics shared across each field."""

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.symmetry.fields import Block, FieldType, join


class _SumOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(_: object, x: Tensor) -> Tensor:
        total = x.clone()
        dist.all_reduce(total)
        return total

    @staticmethod
    def backward(_: object, gradient: Tensor) -> Tensor:
        return _SumOverRanks.apply(gradient)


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

    def _affine(self, block: Block, span: slice, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        scale = (variance + self.eps).rsqrt()
        if self.weight is not None:
            scale = scale * self.weight[span]
        return scale, (self.bias[span] - mean * scale) * block.representation.permutes

    def affine(self) -> tuple[Tensor, Tensor]:
        """The scale and shift that eval mode applies to each channel."""
        scales, shifts = [], []
        for block, span in self._spans():
            scale, shift = self._affine(block, span, self.running_mean[span], self.running_var[span])
            scales.append(scale.repeat(block.representation.size))
            shifts.append(shift.repeat(block.representation.size))
        return join(scales, 0), join(shifts, 0)

    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        if not self.training:
            scale, shift = self.affine()
            return F.batch_norm(x, torch.zeros_like(scale), torch.ones_like(scale) - 1e-5, scale, shift, eps=1e-5)
        parts = x.permute(0, 2, 3, 1).split([block.channels for block in self.in_type.blocks], -1)
        if len(parts) == 1:
            parts = (x.permute(0, 2, 3, 1),)  # spares the backward pass a copy
        results = [
            self._normalise(part.reshape(-1, block.fields), block, span).view(part.shape)
            for part, (block, span) in zip(parts, self._spans(), strict=True)
        ]
        return join(results, -1).permute(0, 3, 1, 2)

    def _normalise(self, samples: Tensor, block: Block, span: slice) -> Tensor:
        """Normalise (sample, field) by its own statistics, and update the running ones."""
        running_mean, running_var = self.running_mean[span], self.running_var[span]
        if block.representation.permutes and not self.synchronise and samples.shape[0] > 1:
            weight = None if self.weight is None else self.weight[span]
            return F.batch_norm(
                samples, running_mean, running_var, weight, self.bias[span], True, self.momentum, self.eps
            )

        def total(x: Tensor) -> Tensor:
            return _SumOverRanks.apply(x) if self.synchronise else x

        wide = samples.to(torch.promote_types(samples.dtype, torch.float32))
        sums = total(torch.cat([wide.sum(0), wide.new_full((1,), len(wide))]))
        count, centred = sums[-1].detach(), block.representation.permutes
        mean = sums[:-1] / count * centred
        variance = total((wide - mean).square().sum(0)) / count
        with torch.no_grad():
            unbiased = variance * count / (count - int(centred)).clamp(min=1)
            running_mean.lerp_(mean.to(running_mean.dtype), self.momentum)
            running_var.lerp_(unbiased.to(running_var.dtype), self.momentum)
        scale, shift = self._affine(block, span, mean, variance)
        return torch.addcmul(shift, wide, scale).to(samples.dtype)

    def extra_repr(self) -> str:
        return f"{self.in_type.group}: {self.in_type}"
