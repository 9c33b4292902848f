"""Allocating large CPU tensors cheaply, and working through them in pieces."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

BLOCK_BYTES = 2**22  # for each thread


def allocate(like: Tensor, *shape: int) -> Tensor:
    """An uninitialised tensor. A large one comes from NumPy, which asks Linux for huge pages."""
    size = math.prod(shape) * like.element_size()
    if size < 2**22:
        return like.new_empty(shape)
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    storage = torch.from_numpy(raw[start : start + size]).untyped_storage()
    return like.new_empty(0).set_(storage).resize_(shape)


def blocks(count: int, bytes_each: int, least: int = 1) -> Iterator[slice]:
    """Runs of nearly equal length that fit the cache, if runs of `least` do."""
    longest = max(least, torch.get_num_threads() * max(1, BLOCK_BYTES // bytes_each))
    step = math.ceil(count / math.ceil(count / longest))
    return (slice(start, min(count, start + step)) for start in range(0, count, step))
