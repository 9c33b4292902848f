"""Measuring a piece of work: its time, its number of operations and its peak memory."""

import multiprocessing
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
Clock = Callable[[], float]

_SLOW_SECONDS = 2.0  # slower work is warmed up once, not twice
_MIN_SAMPLE_SECONDS = 0.02  # quicker work is repeated within one sample, so that the clock's noise averages out
_MAX_REPEATS = 50
_PROCESS_STATUS = Path("/proc/self/status")


@true_float32()
def median_seconds(
    works: Mapping[str, Work], device: torch.device, rounds: int, clock: Clock = time.perf_counter
) -> dict[str, float]:
    """The median seconds of each work, after a warm-up. The works alternate, so a slow spell hits them all."""

    def seconds(work: Work, repeats: int = 1) -> float:
        synchronise(device)
        start = clock()
        for _ in range(repeats):
            work()
        synchronise(device)
        return (clock() - start) / repeats

    estimates = {name: seconds(work) for name, work in works.items()}
    for name, work in works.items():
        # On a GPU the first call also compiles and chooses kernels, so it says nothing of the later ones.
        if estimates[name] < _SLOW_SECONDS or device.type != "cpu":
            estimates[name] = seconds(work)

    sample_seconds = max(_MIN_SAMPLE_SECONDS, max(estimates.values()) / 2)
    samples: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(rounds):
        for name, work in works.items():
            repeats = round(sample_seconds / max(estimates[name], sample_seconds / _MAX_REPEATS))
            samples[name].append(seconds(work, max(1, repeats)))
    return {name: statistics.median(times) for name, times in samples.items()}


class _OperationCounter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        is_view = func.is_view or name == "_unsafe_view"
        if not (is_view or "empty" in name or func.namespace == "profiler"):
            self.count += 1
        return func(*args, **(kwargs or {}))


def operations(work: Work) -> int:
    """How many operations a work sends to its device after a warm-up, without views and empty allocations."""
    work()
    with _OperationCounter() as counter:
        work()
    return counter.count


def _status_bytes(field: str) -> int:
    """A size from Linux's status of this process: `VmRSS` is its resident memory, and `VmHWM` the peak of that."""
    for line in _PROCESS_STATUS.read_text().splitlines():
        name, _, value = line.partition(":")
        if name == field:
            return 1024 * int(value.split()[0])
    return 0


@true_float32()
def peak_cuda_bytes(work: Work, device: torch.device) -> int:
    """The most GPU memory in use during a second call of the work. The first call tries both engines."""
    work()
    torch.cuda.reset_peak_memory_stats(device)
    work()
    return torch.cuda.max_memory_allocated(device)


@true_float32()
def _peak_bytes(prepare: Callable[..., Work], arguments: tuple[Any, ...], device: torch.device, threads: int) -> int:
    keep_freed_memory()  # as the command does
    torch.set_num_threads(threads)
    if device.type == "cuda":
        return peak_cuda_bytes(prepare(*arguments), device)
    torch.optim.SGD([torch.zeros(1)])  # the first optimiser imports many modules, which is no cost of the work
    before = _status_bytes("VmRSS")
    work = prepare(*arguments)
    work()
    work()  # the second step also holds the optimiser's state
    return _status_bytes("VmHWM") - before


def peak_megabytes(prepare: Callable[..., Work], arguments: tuple[Any, ...], device: torch.device) -> float | None:
    """The most memory that `prepare(*arguments)` and its work add to a fresh process; `None` where we cannot tell."""
    measurable = device.type == "cuda" or (device.type == "cpu" and _PROCESS_STATUS.exists())
    if not measurable:
        return None
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        return executor.submit(_peak_bytes, prepare, arguments, device, torch.get_num_threads()).result() / 1e6
