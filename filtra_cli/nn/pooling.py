"""Pooling over space and over the group."""

from functools import partial, reduce

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.centring import leftover, mean_pool
from filtra_cli.nn.modes import fx_leaf, holds_data
from filtra_cli.nn.plain import Call
from filtra_cli.nn.pointwise import require_permutation
from filtra_cli.symmetry.fields import FieldType, join


def _check_mode(mode: str, known: tuple[str, ...]) -> str:
    if mode not in known:
        raise InputError(f"The pooling mode is one of {', '.join(known)}, not '{mode}'.")
    return mode


def _max_pool(x: Tensor, window: tuple[int, int], stride: int, padding: tuple[int, int]) -> Tensor:
    """On the CPU, torch's kernel finds each maximum's index even when no gradient will need it."""
    idle = holds_data(x) and not (x.requires_grad or torch.jit.is_tracing())
    if not (idle and x.device.type == "cpu" and padding == (0, 0) and min(window) > 1):
        return F.max_pool2d(x, window, stride, padding)
    for dim, size in enumerate(window, 2):
        x = reduce(torch.maximum, x.unfold(dim, size, stride).unbind(-1))
    return x


class FieldPool2d(nn.Module):
    """Max or mean pooling that commutes with quarter turns and flips at every size.

    Where the last window would stop short of the far edge, every window on that axis widens until it
    does not. The output size is the usual one. `max` needs regular or trivial fields; `mean` takes any.

    >>> FieldPool2d(FieldType.regular("c4"), 3, stride=2).window(26, 13)
    (4, 3)
    """

    def __init__(
        self, field_type: FieldType, kernel_size: int, stride: int | None = None, padding: int = 0, mode: str = "max"
    ) -> None:
        super().__init__()
        self.in_type = self.out_type = field_type
        self.mode = _check_mode(mode, ("max", "mean"))
        if mode == "max":
            require_permutation(field_type, "Max pooling")
        self.kernel_size, self.stride, self.padding = kernel_size, kernel_size if stride is None else stride, padding
        if min(kernel_size, self.stride) < 1 or not 0 <= padding <= kernel_size // 2:
            raise InputError("A pool's window and stride start at 1, and its padding is at most half the window.")

    def window(self, height: int, width: int) -> tuple[int, int]:
        """The window used on an input of that size."""
        rows, cols = (leftover(length, self.kernel_size, self.stride, self.padding) for length in (height, width))
        return self.kernel_size + rows, self.kernel_size + cols

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        pool = _max_pool if self.mode == "max" else mean_pool
        return pool(x, self.window(int(x.shape[2]), int(x.shape[3])), self.stride, (self.padding, self.padding))

    def plain(self, height: int, width: int) -> nn.Module:
        kind = nn.MaxPool2d if self.mode == "max" else nn.AvgPool2d
        return kind(self.window(height, width), self.stride, self.padding)

    def extra_repr(self) -> str:
        return f"{self.mode}, kernel_size={self.kernel_size}, stride={self.stride}"


class GlobalPool2d(nn.Module):
    """The max or mean over all pixels, as a 1x1 map of the same type."""

    def __init__(self, field_type: FieldType, mode: str = "mean") -> None:
        super().__init__()
        self.in_type = self.out_type = field_type
        self.mode = _check_mode(mode, ("max", "mean"))
        if mode == "max":
            require_permutation(field_type, "Max pooling")

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        # Pooling pixels as the middle axis keeps the gradient channels-last.
        pixels = x.permute(0, 2, 3, 1).flatten(1, 2)
        return (pixels.amax(1) if self.mode == "max" else pixels.mean(1))[:, :, None, None]

    def plain(self, height: int, width: int) -> nn.Module:
        return Call(partial(torch.amax if self.mode == "max" else torch.mean, dim=(2, 3), keepdim=True))

    def extra_repr(self) -> str:
        return self.mode


class GroupPool(nn.Module):
    """One invariant channel for each field: the max or mean of its components, or the norm of an irrep.

    `both` gives all the maxima and then all the means.

    >>> GroupPool(FieldType.regular("d4", 5)).out_type.channels
    5
    """

    def __init__(self, field_type: FieldType, mode: str = "max") -> None:
        super().__init__()
        self.modes = ("max", "mean") if _check_mode(mode, ("max", "mean", "both")) == "both" else (mode,)
        self.in_type = field_type
        self.out_type = FieldType.trivial(field_type.group, field_type.fields * len(self.modes))

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        parts, split = [], list(self.in_type.split(x))
        for mode in self.modes:
            for block, part in split:
                if not block.representation.permutes:
                    parts.append(torch.linalg.vector_norm(part, dim=1))
                else:
                    parts.append(part.amax(1) if mode == "max" else part.mean(1))
        return join(parts)

    def extra_repr(self) -> str:
        return " and ".join(self.modes)
