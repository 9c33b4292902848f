"""Working through large CPU tensors in blocks that fit the cache."""

import math
from collections.abc import Iterator

import torch

BLOCK_BYTES = 2**22  # what each thread works on at once, to stay in the processor's cache


def blocks(count: int, item_bytes: int, min_length: int = 1) -> Iterator[slice]:
    """Cut `count` items into slices of nearly equal length that fit the cache, or that hold up to `min_length`."""
    items_per_thread = max(1, BLOCK_BYTES // item_bytes)
    max_length = max(min_length, torch.get_num_threads() * items_per_thread)
    block_count = math.ceil(count / max_length)
    length = math.ceil(count / block_count)
    return (slice(start, min(count, start + length)) for start in range(0, count, length))
