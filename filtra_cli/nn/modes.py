"""Telling in what mode torch is running a layer, and holding it to full precision."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.fx import Proxy

Forward = TypeVar("Forward", bound=Callable[..., Tensor])
ORDINARY: tuple[type, ...] = (Tensor, torch.nn.Parameter)


def fx_leaf(forward: Forward) -> Forward:
    """Have `torch.fx` record a layer as one call, as it does torch's own. Ours branch on sizes, which it cannot."""

    @wraps(forward)
    def guarded(self: torch.nn.Module, *inputs: Any, **named: Any) -> Any:
        first = inputs[0] if inputs else next(iter(named.values()), None)
        if not isinstance(first, Proxy):
            return forward(self, *inputs, **named)
        tracer: Any = first.tracer
        if tracer.root is self:  # a graph cannot call its own root
            return tracer.create_proxy("call_function", lambda *x, **y: forward(self, *x, **y), inputs, named)
        return tracer.create_proxy("call_module", tracer.path_of_module(self), inputs, named)

    return cast(Forward, guarded)


def holds_data(x: Tensor) -> bool:
    """Whether `x` is an ordinary tensor, and not a stand-in that a compiler or transform is following."""
    return (
        not torch.compiler.is_compiling()
        and type(x) in ORDINARY
        and not x.is_meta
        and not torch._C._are_functorch_transforms_active()
        and forward_ad.unpack_dual(x).tangent is None
    )


def constant(make: Callable[..., Tensor], like: Tensor, *arguments: Hashable) -> Tensor:
    """What `make` gives for these arguments, on the device of `like`. It is built and sent only once.

    It gets the type of `like` too, unless it holds indices.
    """
    if holds_data(like) and not torch.jit.is_tracing():
        return _kept(make, like.dtype, like.device, *arguments)
    return _made(make, like.dtype, like.device, *arguments)


def _made(make: Callable[..., Tensor], dtype: torch.dtype, device: torch.device, *arguments: Hashable) -> Tensor:
    made = make(*arguments)
    return made.to(device, made.dtype if made.dtype == torch.long else dtype)


# One that was first needed in inference mode may yet serve a backward pass.
_kept = lru_cache(maxsize=256)(torch.inference_mode(False)(_made))


def working_dtype(x: Tensor) -> torch.dtype:
    """The precision that `conv2d` would use here, given autocast."""
    kind = x.device.type
    if kind != "meta" and x.dtype != torch.float64 and torch.is_autocast_enabled(kind):
        return torch.get_autocast_dtype(kind)
    return x.dtype


def depthwise(convolve: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Run a depthwise convolution. In bfloat16 on a CPU, its backward pass can take ten times as long as in float32."""
    dtype = working_dtype(x)
    if x.device.type != "cpu" or dtype.itemsize >= 4:
        return convolve(x)
    with torch.autocast("cpu", enabled=False):
        return convolve(x.float()).to(dtype)


def dtype_name(dtype: torch.dtype) -> str:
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
    operators = backends.cudnn.conv, backends.cuda.matmul, backends.mkldnn.conv, backends.mkldnn.matmul
    changed = []
    try:
        for switch in (backends, backends.cudnn, *operators):
            if (before := switch.fp32_precision) != "ieee":
                changed.append((switch, before))
                switch.fp32_precision = "ieee"
        yield
    finally:
        for switch, precision in reversed(changed):
            switch.fp32_precision = precision
