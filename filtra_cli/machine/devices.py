"""Picking a device and a precision, and describing the machine."""

import os
import platform
import shutil
import threading
import warnings
from importlib import metadata
from pathlib import Path

import torch

from filtra_cli.errors import InputError, first_line
from filtra_cli.messages import warn
from filtra_cli.version import __version__

_WARNING_FILTERS_LOCK = threading.Lock()  # Two threads in `catch_warnings` would leave the filters changed.
_REMEDY = (
    "Update the NVIDIA driver, or install a torch build that suits it and the card; "
    "./run takes one in FILTRA_TORCH (see docs/runs.md)."
)


def _has_nvidia_driver() -> bool:
    """Whether the machine seems to have an NVIDIA GPU that the user has not hidden."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    return Path("/proc/driver/nvidia/version").exists() or shutil.which("nvidia-smi") is not None


def _kernel_fault(index: int) -> str | None:
    """Why a first kernel fails on that GPU, if it does. Too old a card shows only then."""
    if index >= torch.cuda.device_count():
        raise InputError(f"There is no CUDA device {index}: torch finds {torch.cuda.device_count()}.")
    try:
        torch.cuda.set_device(index)
        torch.ones(1, device=torch.device("cuda", index)).item()
    except RuntimeError as error:
        if "out of memory" in str(error):
            raise
        return first_line(error)
    return None


def _cuda_fault(index: int) -> str | None:
    """Why torch cannot compute on a GPU that seems to be there. `None` if it can, or if there is no GPU."""
    with _WARNING_FILTERS_LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return _kernel_fault(index)
    if caught:
        return first_line(Exception(caught[0].message))
    if _has_nvidia_driver():
        target = f"CUDA {torch.version.cuda}" if torch.version.cuda else "the CPU only"
        return f"this torch is built for {target}"
    return None


def _cuda_or_cpu(index: int, required: bool) -> torch.device:
    """That GPU if it works. Otherwise an error if it is `required`, and the CPU if not."""
    fault = _cuda_fault(index)
    if fault is None and torch.cuda.is_available():
        return torch.device("cuda", index)
    problem = f"torch cannot use the GPU: {fault.rstrip('.')}. {_REMEDY}" if fault else "torch finds no CUDA device."
    if required:
        raise InputError(f"CUDA was asked for, but {problem} Use --device cpu or --device auto to do without.")
    if fault:
        warn(f"Running on the CPU, as {problem}")
    return torch.device("cpu")


def pick_device(name: str, local_rank: int | None = None) -> torch.device:
    """`auto` is CUDA where it works. Under torchrun, each rank takes the GPU of its local number."""
    device = torch.device("cuda" if name == "auto" else name)
    if device.type == "cuda":
        index = device.index if local_rank is None else local_rank
        return _cuda_or_cpu(index or 0, required=name != "auto")
    if device.type == "mps" and local_rank is not None:
        raise InputError("MPS cannot be shared by several ranks. Start one process, or use --device cpu.")
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise InputError("MPS was asked for, but torch finds no such device. Use --device cpu or --device auto.")
    return device


def _cpu_multiplies_bfloat16() -> bool:
    """Whether the processor has AVX-512 BF16. torch's test for that is private, so it may be missing."""
    is_supported = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    return is_supported is not None and bool(is_supported())


def autocast_dtype(precision: str, device: torch.device) -> torch.dtype | None:
    """The reduced precision to train in, if any. A CPU uses one only if asked, and only if it is native there."""
    if device.type == "cuda" and precision != "float32":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    if device.type == "cpu" and precision == "mixed" and _cpu_multiplies_bfloat16():
        return torch.bfloat16
    return None


def _processor_name() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def hardware(device: torch.device) -> str:
    """The name of the GPU; or that of the processor, with the number of threads or the kind of accelerator."""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    if device.type != "cpu":
        return f"{_processor_name()}, {device.type}"
    threads = torch.get_num_threads()
    unit = "thread" if threads == 1 else "threads"
    return f"{_processor_name()}, {threads} {unit}"


def versions() -> dict[str, str]:
    """The versions of this program, of Python, and of the libraries that bear on a result."""
    libraries = {name: metadata.version(name) for name in ("torch", "torchvision", "numpy", "pillow")}
    return {"filtra": __version__, "python": platform.python_version(), **libraries}


def device_versions(device: torch.device) -> dict[str, str]:
    """The versions of CUDA and cuDNN, if the device uses them."""
    if device.type != "cuda":
        return {}
    return {"CUDA": str(torch.version.cuda), "cuDNN": str(torch.backends.cudnn.version())}
