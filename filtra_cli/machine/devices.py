"""Picking a device and a precision, and describing the machine."""

import os
import platform
import shutil
import warnings
from importlib import metadata
from pathlib import Path

import torch

from filtra_cli.errors import InputError, first_line
from filtra_cli.messages import warn
from filtra_cli.version import __version__

_REMEDY = (
    "Update the NVIDIA driver, or install a torch build that suits it and the card; "
    "./run takes one in FILTRA_TORCH (see docs/gpus.md)."
)


def _has_nvidia_driver() -> bool:
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return not hidden and (Path("/proc/driver/nvidia/version").exists() or shutil.which("nvidia-smi") is not None)


def _cuda_fault(index: int) -> str | None:
    """Why torch cannot compute on a GPU that seems to be there. Too old a card shows only when a kernel is run."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if not torch.cuda.is_available():
            if caught:
                return first_line(Exception(caught[0].message))
            built = f"CUDA {torch.version.cuda}" if torch.version.cuda else "the CPU only"
            return f"this torch is built for {built}" if _has_nvidia_driver() else None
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


def pick_device(name: str, local_rank: int | None = None) -> torch.device:
    """`auto` is CUDA where it works. Under torchrun, each rank takes the GPU of its local number."""
    device = torch.device("cuda" if name == "auto" else name)
    if device.type == "cuda":
        index = local_rank if local_rank is not None else device.index or 0
        fault = _cuda_fault(index)
        if fault is None and torch.cuda.is_available():
            return torch.device("cuda", index)
        problem = (
            f"torch cannot use the GPU: {fault.rstrip('.')}. {_REMEDY}" if fault else "torch finds no CUDA device."
        )
        if name != "auto":
            raise InputError(f"CUDA was asked for, but {problem} Use --device cpu or --device auto to do without.")
        if fault:
            warn(f"Running on the CPU, as {problem}")
        device = torch.device("cpu")
    if device.type == "mps" and local_rank is not None:
        raise InputError("MPS cannot be shared by several ranks. Start one process, or use --device cpu.")
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise InputError("MPS was asked for, but torch finds no such device. Use --device cpu or --device auto.")
    return device


def _cpu_multiplies_bfloat16() -> bool:
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def autocast_dtype(precision: str, device: torch.device) -> torch.dtype | None:
    """The reduced precision to train in, if any. A CPU uses one only if asked, and only if it is native there."""
    if device.type == "cuda" and precision != "float32":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    if device.type == "cpu" and precision == "mixed" and _cpu_multiplies_bfloat16():
        return torch.bfloat16
    return None


def hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.processor() or platform.machine()
    threads = torch.get_num_threads()
    return f"{name}, {threads} thread{'s' * (threads > 1)}" if device.type == "cpu" else f"{name}, {device.type}"


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("torch", "torchvision", "numpy", "pillow")}
    return {"filtra": __version__, "python": platform.python_version(), **libraries}


def device_versions(device: torch.device) -> dict[str, str]:
    return (
        {"CUDA": str(torch.version.cuda), "cuDNN": str(torch.backends.cudnn.version())} if device.type == "cuda" else {}
    )
