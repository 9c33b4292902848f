"""Allocating large CPU tensors cheaply, and working through them in blocks that fit the cache."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

BLOCK_BYTES = 2**22  # what each thread works on at once, to stay in the processor's cache
HUGE_PAGE_MIN_BYTES = 2**22  # NumPy asks Linux for huge pages from this size on
_ALIGNMENT_BYTES = 64  # a cache line, to which torch aligns its own tensors


def allocate(like: Tensor, *shape: int) -> Tensor:
    """An uninitialised tensor of the same dtype. A large one comes from NumPy, for huge pages: fewer page faults."""
    size = math.prod(shape) * like.element_size()
    if size < HUGE_PAGE_MIN_BYTES:
        return like.new_empty(shape)
    raw = np.empty(size + _ALIGNMENT_BYTES, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT_BYTES
    storage = torch.from_numpy(raw[start : start + size]).untyped_storage()
    return like.new_empty(0).set_(storage).resize_(shape)


def blocks(count: int, item_bytes: int, min_length: int = 1) -> Iterator[slice]:
    """Cut `count` items into slices of nearly equal length that fit the cache, or that hold up to `min_length`."""
    items_per_thread = max(1, BLOCK_BYTES // item_bytes)
    max_length = max(min_length, torch.get_num_threads() * items_per_thread)
    block_count = math.ceil(count / max_length)
    length = math.ceil(count / block_count)
    return (slice(start, min(count, start + length)) for start in range(0, count, length))
