"""A training pass of `FieldBatchNorm2d` in few operations, through torch's fused batch-norm kernels.

There are two routes:

- Viewed. Where all fields are alike, their components are viewed as more pixels, and one kernel does it all.
- Merged. Mixed fields have no such view, and a CPU's kernel is slow on fewer fields than its vectors hold. Then the
  statistics are gathered for each channel, and small constant matrices merge them within each field.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, final

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from filtra_cli.nn.modes import channels_last_is_safe, constant, is_eager_tensor
from filtra_cli.symmetry.fields import FieldType

_MIN_VIEWED_FIELDS_ON_CPU = 8  # the float32 values in an AVX2 vector
_MAX_MERGED_CHANNELS = 512  # the merging matrices grow with the square of the channels

_batch_norm_backward = torch.ops.aten.native_batch_norm_backward.default
Gradients = tuple[Tensor, Tensor | None, Tensor]  # of the input, the weight and the bias


class NormState(NamedTuple):
    """What a pass needs of the norm besides its weight and bias."""

    field_type: FieldType
    eps: float
    momentum: float
    running_mean: Tensor
    running_var: Tensor
    stepwise: Callable[[Tensor, Tensor | None, Tensor], Tensor]  # the same norm of (x, weight, bias), for autograd


def _can_view(x: Tensor, field_type: FieldType) -> bool:
    """Whether the viewed route is possible and fast."""
    if len(field_type.blocks) > 1 or not field_type.permutes:
        return False
    if x.device.type != "cpu" or field_type.fields == field_type.channels:
        return True
    return field_type.fields >= _MIN_VIEWED_FIELDS_ON_CPU


def suits(x: Tensor, field_type: FieldType) -> bool:
    """Whether `Normalise` can take this input."""
    if not is_eager_tensor(x) or not channels_last_is_safe(x) or torch.jit.is_tracing():
        return False
    if x.numel() <= x.shape[1]:  # an unbiased variance needs two values in each channel
        return False
    return _can_view(x, field_type) or field_type.channels <= _MAX_MERGED_CHANNELS


def _with_channels(x: Tensor, channels: int) -> Tensor:
    """The same values in channels-last order, with longer or shorter rows of pixels. Autograd sees no view."""
    batch, _, height, _ = x.shape
    channels_last = x.permute(0, 2, 3, 1).contiguous()
    return channels_last.view(batch, height, -1, channels).permute(0, 3, 1, 2).detach()


def _weight_or_ones(weight: Tensor | None, bias: Tensor) -> Tensor:
    return constant(torch.ones, bias, len(bias)) if weight is None else weight


def _viewed_forward(x: Tensor, weight: Tensor | None, bias: Tensor, norm: NormState) -> tuple[Tensor, Tensor, Tensor]:
    """The output, and each field's mean and inverse standard deviation."""
    y, mean, inverse_std = torch.native_batch_norm(
        _with_channels(x, norm.field_type.fields),
        _weight_or_ones(weight, bias),
        bias,
        norm.running_mean,
        norm.running_var,
        training=True,
        momentum=norm.momentum,
        eps=norm.eps,
    )
    return _with_channels(y, norm.field_type.channels), mean, inverse_std


def _viewed_backward(grad_y: Tensor, saved: Sequence[Any], norm: NormState) -> Gradients:
    x, weight, bias, mean, inverse_std = saved
    grad_x, grad_weight, grad_bias = _batch_norm_backward(
        _with_channels(grad_y, norm.field_type.fields),
        _with_channels(x, norm.field_type.fields),
        _weight_or_ones(weight, bias),
        running_mean=None,
        running_var=None,
        save_mean=mean,
        save_invstd=inverse_std,
        train=True,
        eps=norm.eps,
        output_mask=[True, True, True],
    )
    return _with_channels(grad_x, norm.field_type.channels), grad_weight, grad_bias


class _Matrices(NamedTuple):
    """Linear maps between a value for each field and one for each channel. An irrep has no mean and no bias."""

    repeat_weight: Tensor  # (channel, field)
    repeat_bias: Tensor  # (channel, field)
    field_mean: Tensor  # (field, channel)
    unbiased_field_variance: Tensor  # (field, channel)
    average: Tensor  # (channel, channel): each channel gets the average over its field
    mean_and_deviation: Tensor  # (2 · channel, channel): the field's mean, above the channel's difference from it
    gradient_slope: Tensor  # (channel, channel): `average` over -count
    gradient_offset: Tensor  # (channel, channel): the same, but zero for irreps
    ones: Tensor  # (channel,)


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _matrices(field_type: FieldType, count: int, dtype: torch.dtype, device: torch.device) -> _Matrices:
    """The matrices for channels whose statistics are over `count` samples."""
    blocks = field_type.blocks
    repeat = block_diag(*(np.tile(np.eye(block.fields), (block.representation.size, 1)) for block in blocks))
    is_centred = np.concatenate([np.full(block.fields, float(block.representation.permutes)) for block in blocks])
    field_sizes = repeat.sum(0)
    field_average = repeat.T / field_sizes[:, None]
    field_mean = field_average * is_centred[:, None]
    channel_average = repeat @ field_average
    channel_mean = repeat @ field_mean
    bessel = 1 - is_centred / (field_sizes * count)  # only an estimated mean costs a degree of freedom

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(device, dtype)

    return _Matrices(
        repeat_weight=tensor(repeat),
        repeat_bias=tensor(repeat * is_centred),
        field_mean=tensor(np.ascontiguousarray(field_mean)),
        unbiased_field_variance=tensor(field_average / bessel[:, None]),
        average=tensor(channel_average),
        mean_and_deviation=tensor(np.vstack([channel_mean, np.eye(field_type.channels) - channel_mean])),
        gradient_slope=tensor(channel_average / -count),
        gradient_offset=tensor(channel_mean / -count),
        ones=tensor(np.ones(field_type.channels)),
    )


def _standardise(x: Tensor, mean: Tensor, variance: Tensor, scale: Tensor | None, shift: Tensor) -> Tensor:
    """(x - mean) / √variance · scale + shift for each channel, as one operation."""
    y, _, _ = torch.native_batch_norm(x, scale, shift, mean, variance, training=False, momentum=0.0, eps=0.0)
    return y


def _merged_forward(x: Tensor, weight: Tensor | None, bias: Tensor, norm: NormState) -> tuple[Tensor, Tensor, Tensor]:
    """The output, and for each channel its field's mean and its field's variance plus eps."""
    channels = x.shape[1]
    matrices = _matrices(norm.field_type, x.numel() // channels, bias.dtype, x.device)
    # Running statistics that are never read: their dtype asks for results in that precision, and not in that of x.
    unused = bias.new_empty(2, channels)
    channel_mean, channel_variance = torch.batch_norm_update_stats(x, unused[0], unused[1], momentum=0.0)

    # The law of total variance: about the field's mean, a channel's variance grows by its squared deviation.
    mean, deviation = matrices.mean_and_deviation.mv(channel_mean).chunk(2)
    channel_variance.addcmul_(deviation, deviation)
    decay = 1 - norm.momentum
    norm.running_mean.addmv_(matrices.field_mean, channel_mean, beta=decay, alpha=norm.momentum)
    norm.running_var.addmv_(matrices.unbiased_field_variance, channel_variance, beta=decay, alpha=norm.momentum)
    variance = torch.addmv(matrices.ones, matrices.average, channel_variance, beta=norm.eps)

    scale = None if weight is None else matrices.repeat_weight.mv(weight)
    return _standardise(x, mean, variance, scale, matrices.repeat_bias.mv(bias)), mean, variance


def _merged_backward(grad_y: Tensor, saved: Sequence[Any], norm: NormState) -> Gradients:
    """With z the standardised input, grad_x = scale · (grad_y - mean(grad_y) - z · mean(grad_y · z)) in each field."""
    x, weight, bias, mean, variance = saved
    matrices = _matrices(norm.field_type, x.numel() // x.shape[1], bias.dtype, x.device)
    inverse_std = variance.rsqrt()
    _, sum_grad_times_z, sum_grad = _batch_norm_backward(
        grad_y,
        x,
        matrices.ones,
        running_mean=None,
        running_var=None,
        save_mean=mean,
        save_invstd=inverse_std,
        train=True,
        eps=0.0,
        output_mask=[False, True, True],
    )
    scale = inverse_std if weight is None else inverse_std * matrices.repeat_weight.mv(weight)
    slope = matrices.gradient_slope.mv(sum_grad_times_z).mul_(scale)
    offset = matrices.gradient_offset.mv(sum_grad).mul_(scale)
    grad_x = _standardise(x, mean, variance, slope, offset)
    grad_x.addcmul_(grad_y, scale.view(-1, 1, 1))
    grad_weight = None if weight is None else matrices.repeat_weight.T.mv(sum_grad_times_z)
    return grad_x, grad_weight, matrices.repeat_bias.T.mv(sum_grad)


def _stepwise_backward(grad_y: Tensor, saved: Sequence[Any], norm: NormState) -> Gradients:
    """The same gradients in operations that can be differentiated again."""
    x, weight, bias, _, _ = saved
    if weight is None:
        weight = torch.ones_like(bias)
    vector_jacobian_product = torch.func.vjp(norm.stepwise, x, weight, bias)[1]
    return vector_jacobian_product(grad_y)


@final
class Normalise(torch.autograd.Function):
    """The norm's output from x, the weight, the bias and a `NormState`, whose running statistics it updates."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor | None, bias: Tensor, norm: NormState) -> Tensor:
        if _can_view(x, norm.field_type):
            y, *statistics = _viewed_forward(x, weight, bias, norm)
        else:
            with torch.autocast(x.device.type, enabled=False):
                y, *statistics = _merged_forward(x, weight, bias, norm)
        ctx.norm = norm
        ctx.save_for_backward(x, weight, bias, *statistics)
        return y

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (grad_y,) = gradients
        saved = ctx.saved_tensors
        x, weight = saved[:2]
        if torch.is_grad_enabled() or not is_eager_tensor(grad_y):  # this pass is itself being differentiated or traced
            grad_x, grad_weight, grad_bias = _stepwise_backward(grad_y, saved, ctx.norm)
        elif _can_view(x, ctx.norm.field_type):
            grad_x, grad_weight, grad_bias = _viewed_backward(grad_y, saved, ctx.norm)
        else:
            with torch.autocast(x.device.type, enabled=False):
                grad_x, grad_weight, grad_bias = _merged_backward(grad_y, saved, ctx.norm)
        if weight is None:
            grad_weight = None
        return grad_x, grad_weight, grad_bias, None
