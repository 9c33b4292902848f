"""Picking a device and a precision, and describing the machine."""

import os
import platform
from importlib import metadata
from pathlib import Path

import torch

from filtra_cli import __version__
from filtra_cli.errors import InputError
from filtra_cli.nn.engines.memory import keep_freed_memory


def pick_device(name: str, local_rank: int | None = None) -> torch.device:
    """`auto` is CUDA where there is one. Under torchrun, each rank takes the GPU of its local number."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    device = torch.device(name)
    if device.type == "cuda":
        if not torch.cuda.is_available():
            raise InputError("CUDA was asked for, but torch finds no CUDA device. Use --device cpu or --device auto.")
        index = local_rank if local_rank is not None else device.index or 0
        if index >= torch.cuda.device_count():
            raise InputError(f"There is no CUDA device {index}: torch finds {torch.cuda.device_count()}.")
        torch.cuda.set_device(index)
        return torch.device("cuda", index)
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise InputError("MPS was asked for, but torch finds no such device. Use --device cpu or --device auto.")
    if device.type == "cpu":
        keep_freed_memory()
    return device


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
