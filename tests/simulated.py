"""A second device without a GPU. Its tensors keep their numbers on the CPU, and it counts uploads and read-backs.

Registering a device lasts for the process, so only one with FILTRA_TEST_DEVICE=sim does it.
"""

from collections import Counter

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

from filtra_cli.config.train import DEVICE_NAMES
from filtra_cli.nn import modes

NAME = "sim"
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
traffic = Counter()
aten = torch.ops.aten
# The host must wait for these, since their result, or its shape, depends on the numbers.
_WAITS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2", "is_nonzero"}


class Simulated(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        self = torch.Tensor._make_wrapper_subclass(cls, host.shape, device=torch.device(NAME, 0), **layout)
        self.host = host
        return self

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"Simulated({self.host})"

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return run(func, *args, **(kwargs or {}))


def _on_device(x):
    return isinstance(x, Simulated) or (isinstance(x, torch.device) and x.type == NAME)


def _to_host(x):
    if isinstance(x, Simulated):
        return x.host
    return torch.device("cpu") if _on_device(x) else x


def run(func, *args, **kwargs):
    """Run an operator on the CPU, and count the traffic that it would cause on a GPU."""
    name = func.overloadpacket.__name__
    inputs = tree_leaves((args, kwargs))
    on_host = [x for x in inputs if torch.is_tensor(x) and not _on_device(x)]
    if name == "copy_" and on_host:
        traffic["uploads" if _on_device(args[0]) else "reads"] += 1
    elif any(x.dim() for x in on_host):  # a GPU takes a single number from the host, and nothing larger
        raise RuntimeError(f"{func} got tensors on two devices.")
    to_host = kwargs.get("device") is not None and not _on_device(kwargs["device"])
    is_masked = name.startswith("index") and any(
        _on_device(x) and x.dtype == torch.bool for x in tree_leaves(args[1:2])
    )
    traffic["reads"] += name in _WAITS or is_masked or to_host
    results = func(*tree_map(_to_host, args), **tree_map(_to_host, kwargs))
    if to_host:
        return results
    wrappers = {id(_to_host(x)): x for x in inputs if torch.is_tensor(x)}
    if func._schema.is_mutable:
        for x in filter(lambda x: isinstance(x, Simulated) and x.shape != x.host.shape, inputs):
            x.data = Simulated(x.host)
        return tree_map(lambda x: wrappers.get(id(x), Simulated(x)) if torch.is_tensor(x) else x, results)
    results = tree_map(lambda x: Simulated(x) if torch.is_tensor(x) else x, results)
    return return_and_correct_aliasing(func, args, kwargs, results) if func.is_view else results


class _Module(backend_registration._DummyBackendModule if AVAILABLE else object):
    def synchronize(self, device=None):
        traffic["reads"] += 1

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]


def register():
    """Our own code is told two things: that the name is a device, and that its tensors are ordinary ones."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Module())
    torch.autograd.set_multithreading_enabled(False)  # a device from Python has no thread of its own
    register.libraries = anything, known = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    anything.fallback(run, "PrivateUse1")
    for name in ("arange", "arange.start", "arange.start_step", "eye", "eye.m"):  # torch's own resize an empty tensor
        operator, _, overload = name.partition(".")
        func = getattr(getattr(aten, operator), overload or "default")
        known.impl(name, lambda *args, func=func, **kwargs: run(func, *args, **kwargs), "PrivateUse1")
    DEVICE_NAMES.append(NAME)
    modes.ORDINARY = (*modes.ORDINARY, Simulated)
