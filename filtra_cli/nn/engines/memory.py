"""Allocating large CPU tensors cheaply, and working through them in pieces."""

import ctypes
import math
import os
import platform
import sys
from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

BLOCK_BYTES = 2**23


@cache
def keep_freed_memory() -> None:
    """Ask glibc to reuse large blocks, for the whole process, unless the user has tuned it already.

    By default it maps them anew at every step, and touching fresh pages costs more than the arithmetic that
    fills them.
    """
    tuned = any(name.startswith("MALLOC_") and "THRESHOLD" in name for name in os.environ)
    if sys.platform == "linux" and not tuned and platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(trim_threshold, 2**30)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**28)


def allocate(like: Tensor, *shape: int) -> Tensor:
    """An uninitialised tensor. A large one comes from NumPy, which asks Linux for huge pages."""
    size = math.prod(shape) * like.element_size()
    if size < 2**22:
        return like.new_empty(shape)
    keep_freed_memory()
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    storage = torch.from_numpy(raw[start : start + size]).untyped_storage()
    return like.new_empty(0).set_(storage).resize_(shape)


def blocks(count: int, bytes_each: int) -> Iterator[slice]:
    step = 2 * max(1, BLOCK_BYTES // (2 * bytes_each))
    return (slice(start, min(count, start + step)) for start in range(0, count, step))


def packed(x: Tensor) -> Tensor:
    """Single and double precision products read any strides. Reduced ones would copy at every use, slowly."""
    return x.contiguous() if x.element_size() < 4 else x
