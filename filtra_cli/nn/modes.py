"""Telling in what mode torch is running a layer (eager, traced, compiled, autocast), and holding it to float32."""

import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.fx import Proxy

Forward = TypeVar("Forward", bound=Callable[..., Tensor])
ORDINARY: tuple[type, ...] = (Tensor, torch.nn.Parameter)  # subclasses, such as fake tensors, may hold no values

# Torch 2.9 warns of each use of its older TF32 flags, which `true_float32` has to keep in step with the newer ones.
warnings.filterwarnings("ignore", "Please use the new API settings to control TF32")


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


def is_eager_tensor(x: Tensor) -> bool:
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
    if is_eager_tensor(like) and not torch.jit.is_tracing():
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


def channels_last_is_safe(x: Tensor) -> bool:
    """Whether the device's batch norm and mean pool can be trusted with channels-last tensors.

    On MPS their gradients are wrong (pytorch issues 175189 and 175190).
    """
    return x.device.type != "mps" and not x.is_meta


def _precision_switches() -> list[Any]:
    """Torch's objects with an `fp32_precision`, each after the one that it inherits from while it is "none"."""
    backends: Any = torch.backends
    cudnn = backends.cudnn
    mkldnn = backends.mkldnn
    return [backends, cudnn, cudnn.conv, cudnn.rnn, backends.cuda.matmul, mkldnn.conv, mkldnn.matmul]


def _older_cudnn_flag() -> bool:
    """`cudnn.allow_tf32`. With every newer switch at "ieee", torch refuses to read it exactly when it is true."""
    try:
        return torch.backends.cudnn.allow_tf32
    except RuntimeError:
        return True


@contextmanager
def ieee_switches() -> Iterator[None]:
    """Set torch's process-wide switches to full float32, and then put them back.

    Torch has newer switches (`fp32_precision`) and older flags (`allow_tf32`). Reading an older one, as its compiler
    does, raises an error while the two disagree, so both are set.
    """
    switches = _precision_switches()
    precisions = [switch.fp32_precision for switch in switches]
    if set(precisions) == {"ieee"}:
        yield
        return
    for switch in switches:
        switch.fp32_precision = "ieee"
    cudnn_allowed_tf32 = _older_cudnn_flag()
    matmul_precision = torch.get_float32_matmul_precision()
    try:
        torch.backends.cudnn.allow_tf32 = False
        torch.set_float32_matmul_precision("highest")
        yield
    finally:
        torch.backends.cudnn.allow_tf32 = cudnn_allowed_tf32
        torch.set_float32_matmul_precision(matmul_precision)
        for switch, precision in zip(switches, precisions, strict=True):
            # The value that was read may have been inherited. Writing it back would cut the switch off from its parent.
            # But cuDNN's operators must go on agreeing with the older flag, whatever their parent is set to later.
            if switch not in (torch.backends.cudnn.conv, torch.backends.cudnn.rnn):  # type: ignore[attr-defined]
                switch.fp32_precision = "none"
            if switch.fp32_precision != precision:
                switch.fp32_precision = precision


_float32_lock = threading.Lock()
_float32_users = 0  # the calls of `true_float32`, in all threads, that have not ended
_float32_restorer = ExitStack()


@contextmanager
def true_float32() -> Iterator[None]:
    """Keep float32 products from being rounded to the ten bits of TF32, as cuDNN does by default, or to bfloat16.

    Calls may overlap in several threads. The first sets torch's switches, and the last to end restores them.
    """
    global _float32_users
    with _float32_lock:
        if _float32_users == 0:
            _float32_restorer.enter_context(ieee_switches())
        _float32_users += 1
    try:
        yield
    finally:
        with _float32_lock:
            _float32_users -= 1
            if _float32_users == 0:
                _float32_restorer.close()
