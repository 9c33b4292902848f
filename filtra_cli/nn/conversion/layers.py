"""Converting e2cnn's norms, pointwise functions and pools. `CONVERTERS` lists them by the name of e2cnn's class.

What treats every channel alike becomes torch's own layer, whose windows lie exactly where e2cnn's do.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.conversion.fields import convert_type
from filtra_cli.nn.norm import FieldBatchNorm2d
from filtra_cli.nn.plain import Multiply
from filtra_cli.nn.pointwise import FieldDropout, NormReLU
from filtra_cli.nn.pooling import GroupPool

_POINTWISE_FUNCTIONS = {"relu": nn.ReLU, "elu": nn.ELU, "sigmoid": nn.Sigmoid, "tanh": nn.Tanh}


def _by_field(keys: list[Any], tensor_of: Callable[[Any], Tensor]) -> Tensor:
    """One value for each field. e2cnn keeps one tensor for all fields with the same key, such as their size."""
    used: Counter[Any] = Counter()
    values = []
    for key in keys:
        values.append(tensor_of(key).flatten()[used[key]])
        used[key] += 1
    return torch.stack(values)


def _field_sizes(module: Any) -> list[int]:
    return [field.size for field in module.in_type.representations]


def _batch_norm(module: Any, keys: list[Any], tensor_of: Callable[..., Tensor]) -> FieldBatchNorm2d:
    """Our norm, where `tensor_of(key, name)` finds e2cnn's `running_mean`, `running_var`, `weight` or `bias`."""
    norm = FieldBatchNorm2d(convert_type(module.in_type), module.eps, module.momentum, scale=module.affine)
    norm.bias.requires_grad_(module.affine)
    names = ["running_mean", "running_var"]
    if module.affine:
        names += ["weight", "bias"]
    for name in names:
        values = _by_field(keys, partial(tensor_of, name=name))
        getattr(norm.to(values.dtype), name).copy_(values)
    return norm


def _inner_batch_norm(module: Any) -> nn.Module:
    if not module.track_running_stats:
        raise InputError("It keeps no running statistics.")

    def tensor_of(size: int, name: str) -> Tensor:
        return getattr(getattr(module, f"batch_norm_[{size}]"), name)

    return _batch_norm(module, _field_sizes(module), tensor_of)


def _norm_batch_norm(module: Any) -> nn.Module:
    def tensor_of(size: int, name: str) -> Tensor:
        if name in ("running_mean", "bias"):  # it only scales
            return torch.zeros_like(getattr(module, f"{size}_running_var"))
        return getattr(module, f"{size}_{name}")

    return _batch_norm(module, _field_sizes(module), tensor_of)


def _g_norm_batch_norm(module: Any) -> nn.Module:
    fields = module.in_type.representations
    if not all(field.irreducible for field in fields):
        raise InputError("It scales each frequency of a regular field apart, which our norms do not.")

    def tensor_of(irrep_name: str, name: str) -> Tensor:
        tensor = getattr(module, f"{irrep_name}_{name}")
        if tensor.numel() == 0:  # only the trivial irrep has a mean and a bias
            return tensor.new_zeros(len(tensor))
        return tensor

    return _batch_norm(module, [field.name for field in fields], tensor_of)


def _pointwise_nonlinearity(module: Any) -> nn.Module:
    return _POINTWISE_FUNCTIONS[module._function.__name__]()


def _norm_nonlinearity(module: Any) -> nn.Module:
    if module._function is not torch.relu or module.log_bias is None:
        raise InputError("Only its function 'n_relu', with a bias, can be converted.")
    layer = NormReLU(convert_type(module.in_type))
    smallest_fields_first = torch.tensor(_field_sizes(module)).argsort(stable=True)  # the order of e2cnn's biases
    layer.log_threshold[smallest_fields_first] = module.log_bias.flatten().to(layer.log_threshold)
    return layer


def _max_pool(module: Any) -> nn.Module:
    return nn.MaxPool2d(module.kernel_size, module.stride, module.padding, module.dilation, ceil_mode=module.ceil_mode)


def _average_pool(module: Any) -> nn.Module:
    return nn.AvgPool2d(module.kernel_size, module.stride, module.padding, module.ceil_mode)


def _blur(module: Any, padding: tuple[int, int]) -> nn.Module:
    """The fixed depthwise convolution of an antialiased pool."""
    channels, _, size, _ = module.filter.shape
    conv = nn.Conv2d(channels, channels, size, module.stride, padding, groups=channels, bias=False, device="meta")
    conv.weight = nn.Parameter(module.filter.clone(), requires_grad=False)
    return conv


def _antialiased_max_pool(module: Any) -> nn.Module:
    maxima = nn.MaxPool2d(module.kernel_size, 1, module.padding, module.dilation, ceil_mode=module.ceil_mode)
    return nn.Sequential(maxima, _blur(module, module._pad))


def _norm_pool(module: Any) -> nn.Module:
    field_type = convert_type(module.in_type)
    if any(block.representation.permutes for block in field_type.blocks):
        raise InputError("Our GroupPool takes the length of irreps only, not of regular or trivial fields.")
    return GroupPool(field_type)


def _upsampling(module: Any) -> nn.Module:
    return nn.Upsample(module._size, module._scale_factor, module._mode, module._align_corners)


CONVERTERS: dict[str, Callable[[Any], nn.Module]] = {
    "InnerBatchNorm": _inner_batch_norm,
    "NormBatchNorm": _norm_batch_norm,
    "GNormBatchNorm": _g_norm_batch_norm,
    "ReLU": lambda module: nn.ReLU(),
    "ELU": lambda module: nn.ELU(module.alpha),
    "PointwiseNonLinearity": _pointwise_nonlinearity,
    "NormNonLinearity": _norm_nonlinearity,
    "PointwiseMaxPool": _max_pool,
    "PointwiseAvgPool": _average_pool,
    "PointwiseMaxPoolAntialiased": _antialiased_max_pool,
    "PointwiseAvgPoolAntialiased": lambda module: _blur(module, module.padding),
    "PointwiseAdaptiveMaxPool": lambda module: nn.AdaptiveMaxPool2d(module.output_size),
    "PointwiseAdaptiveAvgPool": lambda module: nn.AdaptiveAvgPool2d(module.output_size),
    "GroupPooling": lambda module: GroupPool(convert_type(module.in_type), "max"),
    "NormPool": _norm_pool,
    "R2Upsampling": _upsampling,
    "FieldDropout": lambda module: FieldDropout(convert_type(module.in_type), module.p, per_pixel=True),
    "PointwiseDropout": lambda module: nn.Dropout(module.p),
    "MaskModule": lambda module: Multiply(module.mask.detach().clone()),
    "IdentityModule": lambda module: nn.Identity(),
}
