"""Telling in what mode torch is running a layer (eager, traced, compiled, autocast), and holding it to float32."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.fx import Proxy

Forward = TypeVar("Forward", bound=Callable[..., Tensor])
ORDINARY: tuple[type, ...] = (Tensor, torch.nn.Parameter)  # subclasses, such as fake tensors, may hold no values


def fx_leaf(forward: Forward) -> Forward:
    """Have `torch.fx` record a layer as one call, as it does torch's own. It cannot follow our branches on sizes."""

    @wraps(forward)
    def leaf_forward(self: torch.nn.Module, *args: Any, **kwargs: Any) -> Any:
        first_input = args[0] if args else next(iter(kwargs.values()), None)
        if not isinstance(first_input, Proxy):
            return forward(self, *args, **kwargs)
        tracer: Any = first_input.tracer
        if tracer.root is not self:
            return tracer.create_proxy("call_module", tracer.path_of_module(self), args, kwargs)

        def call_root(*args: Any, **kwargs: Any) -> Tensor:  # a graph cannot call its own root module
            return forward(self, *args, **kwargs)

        return tracer.create_proxy("call_function", call_root, args, kwargs)

    return cast(Forward, leaf_forward)


def holds_data(x: Tensor) -> bool:
    """Whether `x` is an ordinary eager tensor, and not one that a compiler, `vmap` or forward-mode AD is tracing."""
    return (
        not torch.compiler.is_compiling()
        and type(x) in ORDINARY
        and not x.is_meta
        and not torch._C._are_functorch_transforms_active()
        and forward_ad.unpack_dual(x).tangent is None
    )


def constant(make: Callable[..., Tensor], like: Tensor, *arguments: Hashable) -> Tensor:
    """`make(*arguments)` on the device of `like`, built and uploaded only once. Do not change it in place.

    It gets the dtype of `like` too, unless it holds indices.
    """
    if holds_data(like) and not torch.jit.is_tracing():
        return _cached_constant(make, like.dtype, like.device, *arguments)
    return _new_constant(make, like.dtype, like.device, *arguments)


def _new_constant(
    make: Callable[..., Tensor], dtype: torch.dtype, device: torch.device, *arguments: Hashable
) -> Tensor:
    tensor = make(*arguments)
    if tensor.dtype == torch.long:
        return tensor.to(device)
    return tensor.to(device, dtype)


# A constant that was first needed in inference mode may yet serve a backward pass.
_cached_constant = lru_cache(maxsize=256)(torch.inference_mode(False)(_new_constant))


def working_dtype(x: Tensor) -> torch.dtype:
    """The precision that `conv2d` would use on `x` here, given autocast."""
    device_type = x.device.type
    if device_type != "meta" and x.dtype != torch.float64 and torch.is_autocast_enabled(device_type):
        return torch.get_autocast_dtype(device_type)
    return x.dtype


def is_half_precision(dtype: torch.dtype) -> bool:
    return dtype in (torch.float16, torch.bfloat16)


def depthwise(convolve: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Run a depthwise convolution, on a CPU in float32: in bfloat16 its backward pass can take ten times as long."""
    dtype = working_dtype(x)
    if x.device.type != "cpu" or not is_half_precision(dtype):
        return convolve(x)
    with torch.autocast("cpu", enabled=False):
        return convolve(x.float()).to(dtype)


def dtype_name(dtype: torch.dtype) -> str:
    """`float32` for `torch.float32`."""
    return str(dtype).removeprefix("torch.")


def sound_channels_last(x: Tensor) -> bool:
    """Whether the device's batch norm and mean pool can be trusted with channels-last tensors.

    On MPS their gradients are wrong (pytorch issues 175189 and 175190).
    """
    return x.device.type != "mps" and not x.is_meta


@contextmanager
def true_float32() -> Iterator[None]:
    """Keep float32 products from being rounded to the ten bits of TF32, as cuDNN does by default, or to bfloat16.

    Reading a switch gives the value that it may only inherit, and writing that back would cut it off from its parent.
    So the most general switches go first, and an operator's own is set only where that has not reached it.
    """
    backends: Any = torch.backends
    operators = (backends.cudnn.conv, backends.cuda.matmul, backends.mkldnn.conv, backends.mkldnn.matmul)
    changed = []
    try:
        for switch in (backends, backends.cudnn, *operators):
            precision = switch.fp32_precision
            if precision != "ieee":
                changed.append((switch, precision))
                switch.fp32_precision = "ieee"
        yield
    finally:
        for switch, precision in reversed(changed):
            switch.fp32_precision = precision
