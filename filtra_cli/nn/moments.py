"""Per-channel statistics and scaling, through torch's fused batch-norm kernels.

Those kernels are vectorised over channels. Run on the few fields of a layer they would be several times
slower, so the norm gathers statistics for each channel and merges them afterwards.
"""

from typing import Any, final

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.nn.modes import channels_last_is_safe, is_eager_tensor

_EXACT_EPS = 2.0**-10  # `batch_norm` needs a positive eps, and with a power of two, (1 - eps) + eps is exactly one


def scale_and_shift(x: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
    """x · scale + shift for each channel, in one pass and in the precision of x."""
    if not channels_last_is_safe(x):
        return (x * scale[:, None, None] + shift[:, None, None]).to(x.dtype)
    zero_mean = torch.zeros_like(scale.detach())
    unit_variance = torch.full_like(scale.detach(), 1 - _EXACT_EPS)
    return F.batch_norm(x, zero_mean, unit_variance, scale, shift, eps=_EXACT_EPS)


def _statistics_dtype(x: Tensor) -> torch.dtype:
    return torch.promote_types(x.dtype, torch.float32)


@final
class _FusedMoments(torch.autograd.Function):
    """The mean and biased variance of each channel, in one pass each way."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> tuple[Tensor, Tensor]:
        mean = x.new_zeros(x.shape[1], dtype=_statistics_dtype(x))
        unbiased_variance = x.new_zeros(x.shape[1], dtype=_statistics_dtype(x))
        torch.batch_norm_update_stats(x, mean, unbiased_variance, momentum=1.0)
        ctx.count = x.numel() // x.shape[1]
        ctx.save_for_backward(x, mean)
        return mean, unbiased_variance * (1 - 1 / ctx.count)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        # d mean / dx = 1 / count, and d variance / dx = 2 (x - mean) / count.
        grad_mean, grad_variance = gradients
        x, mean = ctx.saved_tensors
        scale = grad_variance * (2 / ctx.count)
        return scale_and_shift(x, scale, grad_mean / ctx.count - scale * mean)


def channel_moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the biased variance of each channel, in at least single precision."""
    if x.numel() == 0:
        zeros = x.sum((0, 2, 3), dtype=_statistics_dtype(x))  # not NaN, which would spread to the other ranks
        return zeros, zeros
    if is_eager_tensor(x) and channels_last_is_safe(x) and x.numel() > x.shape[1]:
        return _FusedMoments.apply(x)
    variance, mean = torch.var_mean(x.to(_statistics_dtype(x)), (0, 2, 3), correction=0)
    return mean, variance


@final
class _SumOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, group: Any) -> Tensor:
        ctx.group = group
        total = x.clone()
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return sum_over_ranks(gradients[0], ctx.group), None


def sum_over_ranks(x: Tensor, group: Any = None) -> Tensor:
    """A differentiable all-reduce over the ranks of a `torch.distributed` process group."""
    return _SumOverRanks.apply(x, group)


def across_ranks(mean: Tensor, variance: Tensor, count: Tensor, group: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Merge each rank's mean, biased variance and count of samples into those of all ranks' samples."""
    dtype = mean.dtype
    mean = mean.double()  # E[x²] - E[x]² cancels, so it needs the digits
    mean_square = variance + mean.square()
    totals = sum_over_ranks(torch.cat([mean, mean_square, mean.new_ones(1)]) * count, group)
    count = totals[-1:].detach()
    mean, mean_square = (totals[:-1] / count).chunk(2)
    variance = mean_square - mean.square()
    return mean.to(dtype), variance.to(dtype), count.to(dtype)
