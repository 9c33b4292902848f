"""Clocks, counters and memory gauges."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from filtra_cli.machine.allocator import keep_freed_memory
from filtra_cli.nn.engines.choice import synchronise
from filtra_cli.nn.modes import true_float32

Work = Callable[[], object]


@true_float32()
def race(works: Mapping[str, Work], device: torch.device, rounds: int) -> dict[str, float]:
    """The median seconds of each work, after a warm-up. They take turns, so a slow spell hits them all."""

    def seconds(work: Work, repeats: int) -> float:
        synchronise(device)
        start = time.perf_counter()
        for _ in range(repeats):
            work()
        synchronise(device)
        return (time.perf_counter() - start) / repeats

    warm = {name: seconds(work, 1) for name, work in works.items()}
    warm = {name: first if first > 2 else seconds(works[name], 1) for name, first in warm.items()}
    repeats = {name: max(1, min(50, round(max(0.02, max(warm.values()) / 2) / once))) for name, once in warm.items()}
    times = [{name: seconds(work, repeats[name]) for name, work in works.items()} for _ in range(rounds)]
    return {name: statistics.median(taken[name] for taken in times) for name in works}


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        self.count += not (func.is_view or name == "_unsafe_view" or "empty" in name or func.namespace == "profiler")
        return func(*args, **(kwargs or {}))


def operations(work: Work) -> int:
    """How many operations a work hands its device once it is warm, leaving out views and empty allocations."""
    work()
    with _Counter() as counter:
        work()
    return counter.count


def _resident(field: str) -> int:
    match = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return 1024 * int(match[1]) if match else 0


@true_float32()
def _peak(prepare: Callable[..., Work], arguments: tuple[Any, ...], device: torch.device, threads: int) -> float:
    keep_freed_memory()  # as the command does
    torch.set_num_threads(threads)
    torch.optim.SGD([torch.zeros(1)])  # the first optimiser imports much; that is no cost of the work
    before = _resident("VmRSS") if device.type == "cpu" else 0
    work = prepare(*arguments)
    work()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)  # the first step tried both engines
    work()  # this one has the optimiser's state to hold
    return _resident("VmHWM") - before if device.type == "cpu" else torch.cuda.max_memory_allocated(device)


def peak_megabytes(prepare: Callable[..., Work], arguments: tuple[Any, ...], device: torch.device) -> float | None:
    """The most memory that preparing and doing the work adds to a fresh process; `None` where we cannot tell."""
    if device.type != "cuda" and not (device.type == "cpu" and Path("/proc/self/status").exists()):
        return None
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak, prepare, arguments, device, torch.get_num_threads()).result() / 1e6
