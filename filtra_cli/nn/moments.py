"""Per-channel statistics and scaling, through torch's fused batch-norm kernels.

Those kernels are vectorised over channels. Run on the few fields of a layer they would be several times
slower, so the norm gathers statistics for each channel and merges them afterwards.
"""

from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.nn.modes import holds_data, sound_channels_last


def scale_and_shift(x: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
    """x · scale + shift for each channel, in one pass and in the precision of x."""
    if not sound_channels_last(x):
        return (x * scale[:, None, None] + shift[:, None, None]).to(x.dtype)
    eps = 2.0**-10  # torch wants one; this one cancels exactly
    return F.batch_norm(
        x, torch.zeros_like(scale.detach()), torch.full_like(scale.detach(), 1 - eps), scale, shift, eps=eps
    )


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = (x.new_zeros(x.shape[1], dtype=torch.promote_types(x.dtype, torch.float32)) for _ in range(2))
        torch.batch_norm_update_stats(x, mean, variance, 1.0)
        ctx.count = x.numel() // x.shape[1]
        ctx.save_for_backward(x, mean)
        return mean, variance * (1 - 1 / ctx.count)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        x, mean = ctx.saved_tensors
        scale = gradients[1] * (2 / ctx.count)
        return scale_and_shift(x, scale, gradients[0] / ctx.count - scale * mean)


def channel_moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the biased variance of each channel, in at least single precision."""
    if holds_data(x) and sound_channels_last(x) and x.numel() > x.shape[1]:
        return _Moments.apply(x)
    variance, mean = torch.var_mean(x.to(torch.promote_types(x.dtype, torch.float32)), (0, 2, 3), correction=0)
    return mean, variance


class _SumOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, group: Any) -> Tensor:
        total, ctx.group = x.clone(), group
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return sum_over_ranks(gradients[0], ctx.group), None


def sum_over_ranks(x: Tensor, group: Any = None) -> Tensor:
    """A sum that gradients flow back through, to every rank."""
    return _SumOverRanks.apply(x, group)


def across_ranks(mean: Tensor, variance: Tensor, count: Tensor, group: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Each rank's moments over `count` samples, merged into those of all their samples."""
    wide = mean.double()
    sums = sum_over_ranks(torch.cat([wide, variance + wide.square(), wide.new_ones(1)]) * count, group)
    count = sums[-1:].detach()
    first, second = (sums[:-1] / count).chunk(2)
    return first.to(mean.dtype), (second - first.square()).to(mean.dtype), count.to(mean.dtype)
