"""Choosing the faster engine for one layer and one shape."""

import math
import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from filtra_cli.nn.engines.geometry import Geometry

ENGINES = ("auto", "dense", "spectral")
AVX2 = torch.backends.cpu.get_cpu_capability() == "AVX2"  # there, the dense backward pass is slower than the rule says


def by_rule(geometry: Geometry, batch: int, inputs: int, outputs: int, cached: bool) -> str:
    """Compare estimated costs, counted in the time of one dense multiply.

    The constants were fitted on a CPU with benchmarks/engine_rule.py. The rule reads no clock, so a seed
    reproduces a run. `cached` says that neither engine has to build its filters.
    """
    rows, cols = geometry
    pairs, taps = inputs * outputs, rows.taps * cols.taps
    dense = pairs * taps * (batch * rows.outputs * cols.outputs + (45 if cached else 150)) + 1.3e7

    piece, tiles = geometry.piece, math.prod(geometry.pieces)
    values = piece.rows.period * piece.cols.period
    building = pairs * (15 * values if cached else 40 * values + 60 * taps)
    transforming = (inputs + outputs) * ((135 if cached else 100) + 3.3 * (piece.rows.length + piece.cols.length))
    spectral = building + batch * tiles * values * (pairs + transforming) + 2e6 * tiles + 2e7
    # The estimates are good to about a quarter, and dense must keep every case that is in doubt.
    return "spectral" if spectral < (1.05 if AVX2 and not cached else 0.75) * dense else "dense"


def size_class(x: Tensor) -> str:
    """Timing is slow, so it is done once for all batches whose numbers of pixels are within a factor of 8."""
    return f"up to {8 ** math.ceil(math.log(max(1, x.numel() // x.shape[1]), 8))} pixels"


def synchronise(device: torch.device) -> None:
    """Wait for the work queued on that device, which need not be the current one."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    else:
        torch.get_device_module(device).synchronize()


def by_timing(run: Callable[[str, Tensor], Tensor], x: Tensor, weights: Sequence[Tensor]) -> str:
    """Time both engines on a copy of `x`, with the backward pass if one is coming. No gradient is kept."""
    x = x.detach().requires_grad_(torch.is_grad_enabled())
    leaves = [x, *(weight for weight in weights if weight.requires_grad)]

    def seconds(engine: str) -> float:
        synchronise(x.device)
        start = time.perf_counter()
        result = run(engine, x)
        if result.requires_grad:
            torch.autograd.grad(result, leaves, torch.ones_like(result))
        synchronise(x.device)
        return time.perf_counter() - start

    def best(engine: str) -> float:
        try:
            return min(seconds(engine) for _ in range(4))
        except torch.OutOfMemoryError:
            return math.inf

    # The caller's hooks must not see these trials: `torch.utils.checkpoint` would expect them again when it recomputes.
    with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        return min(("dense", "spectral"), key=best)
