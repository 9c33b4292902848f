"""Allocating large CPU tensors cheaply."""

import math

import numpy as np
import torch
from torch import Tensor


def allocate(like: Tensor, *shape: int) -> Tensor:
    """An uninitialised tensor. A large one comes from NumPy, which asks Linux for huge pages.

    Touching fresh small pages costs more than the arithmetic that fills them.
    """
    size = math.prod(shape) * like.element_size()
    if size < 2**22:
        return like.new_empty(shape)
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    storage = torch.from_numpy(raw[start : start + size]).untyped_storage()
    return like.new_empty(0).set_(storage).resize_(shape)
