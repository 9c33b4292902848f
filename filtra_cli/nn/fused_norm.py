"""A training pass of the field norm in few operations, through torch's fused batch-norm kernels.

Where all fields are alike, their components are viewed as more pixels, and one kernel does it all. Mixed fields have
no such view, and a CPU's kernel is slow on fewer fields than its vectors hold. Then the statistics are gathered for
each channel, and small constant matrices merge them.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from filtra_cli.nn.modes import constant, holds_data, sound_channels_last
from filtra_cli.symmetry.fields import FieldType

_LEAST_FIELDS, _MOST_MERGED = 8, 512
_backward = torch.ops.aten.native_batch_norm_backward.default


class Setting(NamedTuple):
    """`reference` is the same norm in differentiable steps, from x, the weight and the bias."""

    field_type: FieldType
    eps: float
    momentum: float
    running_mean: Tensor
    running_var: Tensor
    reference: Callable[[Tensor, Tensor | None, Tensor], Tensor]


def _can_view(x: Tensor, field_type: FieldType) -> bool:
    alike = len(field_type.blocks) == 1 and field_type.permutes
    return alike and (x.device.type != "cpu" or field_type.fields >= min(_LEAST_FIELDS, field_type.channels))


def suits(x: Tensor, field_type: FieldType) -> bool:
    small = _can_view(x, field_type) or field_type.channels <= _MOST_MERGED
    return small and holds_data(x) and sound_channels_last(x) and x.numel() > x.shape[1] and not torch.jit.is_tracing()


def _with_channels(x: Tensor, channels: int) -> Tensor:
    """The same values in channels-last order, with longer or shorter rows of pixels. Autograd sees no view."""
    return x.permute(0, 2, 3, 1).contiguous().view(x.shape[0], x.shape[2], -1, channels).permute(0, 3, 1, 2).detach()


class _Maps(NamedTuple):
    """Matrices between a value for each field and one for each channel. An irrep has no mean and no bias."""

    weights: Tensor  # from fields to channels, as is the next
    biases: Tensor
    mean: Tensor  # from channels to fields, as is the next
    variance: Tensor
    shared: Tensor  # from channels to channels, as are the next three
    means_and_rests: Tensor
    slopes: Tensor
    offsets: Tensor
    ones: Tensor


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _maps(field_type: FieldType, count: int, dtype: torch.dtype, device: torch.device) -> _Maps:
    """For channels whose statistics are over `count` samples."""
    blocks = [(block.representation, np.eye(block.fields)) for block in field_type.blocks]
    spread = block_diag(*(np.tile(eye, (kind.size, 1)) for kind, eye in blocks))
    centred, sizes = block_diag(*(eye * kind.permutes for kind, eye in blocks)), spread.sum(0)[:, None]
    mean = spread.T / sizes
    shared, means = spread @ mean, spread @ centred @ mean
    unbiased = mean / (1 - centred.sum(1, keepdims=True) / (sizes * count))
    rests = np.eye(len(means)) - means
    maps = spread, spread @ centred, centred @ mean, unbiased, shared, np.vstack([means, rests]), shared / -count
    return _Maps(*(torch.from_numpy(x).to(device, dtype) for x in (*maps, means / -count, np.ones(len(means)))))


def _merged_forward(x: Tensor, weight: Tensor | None, bias: Tensor, setting: Setting) -> tuple[Tensor, ...]:
    maps, momentum = _maps(setting.field_type, x.numel() // x.shape[1], bias.dtype, x.device), setting.momentum
    # The two unused buffers ask for statistics in their own precision.
    unused = bias.new_empty(2, x.shape[1])
    means, variances = torch.batch_norm_update_stats(x, unused[0], unused[1], 0.0)
    mean, rest = maps.means_and_rests.mv(means).chunk(2)
    variances.addcmul_(rest, rest)
    setting.running_mean.addmv_(maps.mean, means, beta=1 - momentum, alpha=momentum)
    setting.running_var.addmv_(maps.variance, variances, beta=1 - momentum, alpha=momentum)
    variance = torch.addmv(maps.ones, maps.shared, variances, beta=setting.eps)
    weight = None if weight is None else maps.weights.mv(weight)
    return torch.native_batch_norm(x, weight, maps.biases.mv(bias), mean, variance, False, 0.0, 0.0)[0], mean, variance


def _merged_backward(gradient: Tensor, saved: Sequence[Any], setting: Setting) -> tuple[Tensor, Tensor | None, Tensor]:
    x, weight, bias, mean, variance = saved
    maps, scale = _maps(setting.field_type, x.numel() // x.shape[1], bias.dtype, x.device), variance.rsqrt()
    _, slopes, sums = _backward(gradient, x, maps.ones, None, None, mean, scale, True, 0.0, [False, True, True])
    scale = scale if weight is None else scale * maps.weights.mv(weight)
    slope, offset = maps.slopes.mv(slopes).mul_(scale), maps.offsets.mv(sums).mul_(scale)
    back = torch.native_batch_norm(x, slope, offset, mean, variance, False, 0.0, 0.0)[0]
    back.addcmul_(gradient, scale.view(-1, 1, 1))
    return back, None if weight is None else maps.weights.T.mv(slopes), maps.biases.T.mv(sums)


class Normalise(torch.autograd.Function):
    """y from x, the weight, the bias and a `Setting`, whose running statistics it updates."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor | None, bias: Tensor, setting: Setting) -> Tensor:
        field_type, eps, momentum, mean, variance, _ = ctx.setting = setting
        if _can_view(x, field_type):
            weight_or_ones = constant(torch.ones, bias, len(bias)) if weight is None else weight
            y, *statistics = torch.native_batch_norm(
                _with_channels(x, field_type.fields), weight_or_ones, bias, mean, variance, True, momentum, eps
            )
            y = _with_channels(y, field_type.channels)
        else:
            with torch.autocast(x.device.type, enabled=False):
                y, *statistics = _merged_forward(x, weight, bias, setting)
        ctx.save_for_backward(x, weight, bias, *statistics)
        return y

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (gradient,), saved, setting = gradients, ctx.saved_tensors, ctx.setting
        x, weight, bias, *statistics = saved
        if torch.is_grad_enabled() or not holds_data(gradient):  # the gradient is itself being followed
            given = torch.ones_like(bias) if weight is None else weight
            back, by_weight, by_bias = torch.func.vjp(setting.reference, x, given, bias)[1](gradient)
        elif _can_view(x, setting.field_type):
            given = constant(torch.ones, bias, len(bias)) if weight is None else weight
            pair = (_with_channels(tensor, len(bias)) for tensor in (gradient, x))
            back, by_weight, by_bias = _backward(*pair, given, None, None, *statistics, True, setting.eps, [True] * 3)
            back = _with_channels(back, x.shape[1])
        else:
            with torch.autocast(x.device.type, enabled=False):
                back, by_weight, by_bias = _merged_backward(gradient, saved, setting)
        return back, None if weight is None else by_weight, by_bias, None
