"""Getting the CPU's fastest float32 matrix products."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

_LEAST_VALUES = 2**17  # a call into oneDNN costs more than it saves on fewer


@contextmanager
def _through_onednn() -> Iterator[None]:
    """A setting of the user's, or of another thread in here, is left alone."""
    switch: Any = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    before = switch.fp32_precision
    if before not in ("none", "ieee"):
        yield
        return
    try:
        switch.fp32_precision = "bf16"
        yield
    finally:
        switch.fp32_precision = before


@cache
def _onednn_keeps_float32() -> bool:
    """oneDNN takes up the leave to round to bfloat16 only with AMX. A product that would show it makes sure."""
    has = {name: getattr(torch.cpu, f"_is_{name}_supported", None) for name in ("avx512_bf16", "amx_tile")}
    if [test and test() for test in has.values()] != [True, False]:
        return False
    ones = torch.ones(2, 128, 128, dtype=torch.float32, device="cpu")
    with _through_onednn():
        return bool(torch.bmm(ones + 2**-15, ones).eq(128 + 2**-8).all())


@contextmanager
def fast_products(values: int) -> Iterator[None]:
    """For work on that many values: no autocast, and oneDNN's kernels where they beat MKL's, as on AMD's Zen 4.

    torch sends a float32 product to oneDNN only if it may be rounded, so we allow that where it never is.
    """
    with torch.autocast("cpu", enabled=False):
        if values >= _LEAST_VALUES and _onednn_keeps_float32():
            with _through_onednn():
                yield
        else:
            yield
