"""Getting the CPU's fastest float32 matrix products.

On AMD's Zen 4, oneDNN multiplies float32 matrices about 1.5 times as fast as MKL, which is torch's default. torch
uses oneDNN only if the product may be rounded to bfloat16, and oneDNN does round only on a CPU with AMX. So on a
CPU with AVX-512 BF16 and no AMX we give that permission, after checking that nothing is rounded.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import torch

MIN_ONEDNN_VALUES = 2**17  # on fewer, a call into oneDNN costs more than it saves


@contextmanager
def _through_onednn() -> Iterator[None]:
    """Allow bfloat16 in float32 products. A setting made by the user, or by another thread in here, is left alone."""
    matmul: Any = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    previous = matmul.fp32_precision
    if previous not in ("none", "ieee"):
        yield
        return
    try:
        matmul.fp32_precision = "bf16"
        yield
    finally:
        matmul.fp32_precision = previous


def _cpu_supports(feature: str) -> bool | None:
    """`None` if this torch cannot tell."""
    query = getattr(torch.cpu, f"_is_{feature}_supported", None)
    return None if query is None else bool(query())


@cache
def onednn_keeps_float32() -> bool:
    """Whether `_through_onednn` reaches oneDNN on this CPU, and leaves its products unrounded."""
    if not _cpu_supports("avx512_bf16") or _cpu_supports("amx_tile") is not False:
        return False
    side = 128
    value = 1 + 2**-15  # exact in float32, but 1 in bfloat16
    ones = torch.ones(2, side, side, dtype=torch.float32, device="cpu")
    with _through_onednn():
        product = torch.bmm(ones * value, ones)
    return bool(product.eq(side * value).all())


@contextmanager
def fast_products(values: int) -> Iterator[None]:
    """For work on that many values: no autocast, and oneDNN's kernels where they beat MKL's."""
    use_onednn = values >= MIN_ONEDNN_VALUES and onednn_keeps_float32()
    with torch.autocast("cpu", enabled=False), _through_onednn() if use_onednn else nullcontext():
        yield
