"""Choosing the faster engine for one layer and one input shape: by a rule on the CPU, and by timing elsewhere."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from filtra_cli.nn.engines.geometry import Geometry

ENGINES = ("auto", "dense", "spectral")
AVX2 = torch.backends.cpu.get_cpu_capability() == "AVX2"  # true only without AVX-512


class _Costs(NamedTuple):
    """The rule's constants that depend on whether the filters are cached."""

    expand_per_tap: float  # dense: for each pair of channels
    matrices_per_value: float  # spectral: for each pair of channels and value of a spectrum
    fold_per_tap: float  # spectral: for each pair of channels
    transform_per_value: float  # spectral: for each channel


# All costs are in the time of one dense multiply. They were fitted on a CPU with benchmarks/engine_rule.py.
_UNCACHED = _Costs(expand_per_tap=150, matrices_per_value=40, fold_per_tap=60, transform_per_value=100)
_CACHED = _Costs(expand_per_tap=45, matrices_per_value=15, fold_per_tap=0, transform_per_value=135)
_TRANSFORM_PER_LENGTH = 3.3
_DENSE_OVERHEAD = 1.3e7
_SPECTRAL_OVERHEAD = 2e7
_TILE_OVERHEAD = 2e6
# The estimates are good to about a quarter, and dense keeps every case that is that close.
_MAX_COST_RATIO = 0.75
# With AVX2, the dense backward pass is slower than the rule says.
_MAX_COST_RATIO_AVX2_UNCACHED = 1.05

_SIZE_CLASS_FACTOR = 8
_TIMING_TRIALS = 4  # the best counts, since the first also warms up


def _dense_cost(geometry: Geometry, batch: int, inputs: int, outputs: int, costs: _Costs) -> float:
    rows, cols = geometry
    filter_values = inputs * outputs * rows.taps * cols.taps
    output_pixels = batch * rows.outputs * cols.outputs
    return filter_values * (output_pixels + costs.expand_per_tap) + _DENSE_OVERHEAD


def _spectral_cost(geometry: Geometry, batch: int, inputs: int, outputs: int, costs: _Costs) -> float:
    rows, cols = geometry.tile
    tiles = math.prod(geometry.tile_counts)
    spectrum_values = rows.period * cols.period
    channel_pairs = inputs * outputs
    building = channel_pairs * (costs.matrices_per_value * spectrum_values + costs.fold_per_tap * rows.taps * cols.taps)
    transforms = (inputs + outputs) * (costs.transform_per_value + _TRANSFORM_PER_LENGTH * (rows.length + cols.length))
    applying = batch * tiles * spectrum_values * (channel_pairs + transforms)
    return building + applying + _TILE_OVERHEAD * tiles + _SPECTRAL_OVERHEAD


def by_rule(geometry: Geometry, batch: int, inputs: int, outputs: int, cached: bool) -> str:
    """The engine of the lower estimated cost. The rule reads no clock, so a seed reproduces a run.

    `inputs` and `outputs` count channels. `cached` says that neither engine has to build its filters.
    """
    costs = _CACHED if cached else _UNCACHED
    dense = _dense_cost(geometry, batch, inputs, outputs, costs)
    spectral = _spectral_cost(geometry, batch, inputs, outputs, costs)
    max_ratio = _MAX_COST_RATIO_AVX2_UNCACHED if AVX2 and not cached else _MAX_COST_RATIO
    return "spectral" if spectral < max_ratio * dense else "dense"


def size_class(x: Tensor) -> str:
    """A name shared by batches of similar numbers of pixels. Timing is slow, so it is done once for each class."""
    pixels = max(1, x.numel() // x.shape[1])
    exponent = math.ceil(math.log(pixels, _SIZE_CLASS_FACTOR))
    return f"up to {_SIZE_CLASS_FACTOR**exponent} pixels"


def synchronise(device: torch.device) -> None:
    """Wait for the work queued on that device, which need not be the current one."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    else:
        torch.get_device_module(device).synchronize()


def by_timing(run: Callable[[str, Tensor], Tensor], x: Tensor, weights: Sequence[Tensor]) -> str:
    """The engine for which `run(engine, x)` is faster, with its backward pass if one is coming. No gradient is kept."""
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

    def best_seconds(engine: str) -> float:
        try:
            return min(seconds(engine) for _ in range(_TIMING_TRIALS))
        except torch.OutOfMemoryError:
            return math.inf

    # The caller's hooks must not see these trials: `torch.utils.checkpoint` would expect them again when it recomputes.
    with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        return min(("dense", "spectral"), key=best_seconds)
