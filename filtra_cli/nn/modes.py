"""Telling in what mode torch is running a layer."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def holds_data(x: Tensor) -> bool:
    """Whether `x` is an ordinary tensor, and not a stand-in that a compiler or transform is following."""
    return (
        not torch.compiler.is_compiling()
        and type(x) in (Tensor, torch.nn.Parameter)
        and not x.is_meta
        and not torch._C._are_functorch_transforms_active()
        and forward_ad.unpack_dual(x).tangent is None
    )


def working_dtype(x: Tensor) -> torch.dtype:
    """The precision that `conv2d` would use here, given autocast."""
    kind = x.device.type
    if kind != "meta" and x.dtype != torch.float64 and torch.is_autocast_enabled(kind):
        return torch.get_autocast_dtype(kind)
    return x.dtype
