"""Converting an `R2Conv`, by fitting its filter in our harmonic basis."""

from typing import Any, cast

import torch
from torch import Tensor

from filtra_cli.errors import InputError
from filtra_cli.nn.conv import SteerableConv2d
from filtra_cli.nn.conversion.fields import convert_type, e2cnn_channel_order
from filtra_cli.nn.kernels import Kernel, kernel_between

_BANDWIDTHS = (None, 3.0)  # e2cnn's default frequency cut-off, and the 3r of its WideResNet
_MAX_FIT_ERROR = 2e-6  # relative; what rounding e2cnn's basis to float32 can explain
_RANK_TOLERANCE = 1e-9  # relative; a smaller singular value of our float64 basis marks a dependent kernel


def _basis_matrix(kernel: Kernel) -> Tensor:
    """The filter that each weight of one pair of fields gives, shaped (output and input component · tap, weight)."""
    weights_per_pair = kernel.weight.shape[2]
    # A kernel whose n-th output field has only its n-th weight set.
    target = kernel.target._replace(fields=weights_per_pair)
    probe = kernel_between(kernel.basis, target, kernel.source._replace(fields=1)).double()
    probe.weight.copy_(torch.eye(weights_per_pair)[:, None])
    filters = probe()[..., 0]  # (output component, tap, input component, weight)
    return filters.transpose(1, 2).reshape(-1, weights_per_pair)


def _fit_kernel(kernel: Kernel, plain_filter: Tensor) -> None:
    """Set the weights to the least-squares fit of a filter shaped (output channel, input channel, tap)."""
    out_fields, in_fields, weights_per_pair = kernel.weight.shape
    if weights_per_pair == 0:
        return
    by_component = plain_filter.unflatten(1, (-1, in_fields)).unflatten(0, (-1, out_fields))
    by_pair = by_component.permute(0, 2, 4, 1, 3).reshape(-1, out_fields * in_fields)
    solution = torch.linalg.pinv(_basis_matrix(kernel), rtol=_RANK_TOLERANCE) @ by_pair
    kernel.weight.copy_(solution.T.view(out_fields, in_fields, weights_per_pair))


def _fit(layer: SteerableConv2d, plain_filter: Tensor) -> bool:
    """Fit the layer's weights to the weight of a plain convolution, and tell whether they reproduce it."""
    out_channels = [block.channels for block in layer.out_type.blocks]
    in_channels = [block.channels for block in layer.in_type.blocks]
    rows = plain_filter.flatten(2).split(out_channels)
    parts = [part for row in rows for part in row.split(in_channels, 1)]
    for kernel, part in zip(layer.kernels, parts, strict=True):
        _fit_kernel(cast(Kernel, kernel), part)
    error = (layer.expanded_weight() - plain_filter).norm()
    return bool(error <= _MAX_FIT_ERROR * plain_filter.norm())


def _copy_bias(layer: SteerableConv2d, channel_bias: Tensor) -> None:
    """Set the layer's bias, which has a value for each regular or trivial field, from one for each channel."""
    assert layer.bias is not None
    parts = layer.out_type.split(channel_bias[None])  # each (1, component, field)
    layer.bias.copy_(torch.cat([part[0, 0] for block, part in parts if block.representation.permutes]))


def convert_conv(r2conv: Any, engine: str, centred: bool) -> SteerableConv2d:
    """A harmonic layer with the filter and bias of the `R2Conv`. `engine` and `centred` are the layer's."""
    if r2conv.groups != 1:
        raise InputError("Only an R2Conv with groups=1 can be converted.")
    out_order = e2cnn_channel_order(r2conv.out_type)
    in_order = e2cnn_channel_order(r2conv.in_type)
    plain_filter, channel_bias = r2conv.expand_parameters()
    plain_filter = plain_filter.cpu().double()[out_order][:, in_order]
    for bandwidth in _BANDWIDTHS:
        layer = SteerableConv2d(
            convert_type(r2conv.in_type),
            convert_type(r2conv.out_type),
            r2conv.kernel_size,
            r2conv.stride,
            r2conv.padding,
            r2conv.dilation,
            bias=channel_bias is not None,
            padding_mode=r2conv.padding_mode,
            basis="harmonic",
            bandwidth=bandwidth,
            engine=engine,
            centred=centred,
        ).double()
        if _fit(layer, plain_filter):
            if layer.bias is not None:
                _copy_bias(layer, channel_bias.cpu()[out_order])
            return layer.to(r2conv.weights.device, r2conv.weights.dtype)
    raise InputError(
        "This R2Conv's filter lies outside our harmonic bases. Conversion needs an odd kernel size, no "
        "dilation, default rings and widths, and a frequency cut-off of at most 3r."
    )
