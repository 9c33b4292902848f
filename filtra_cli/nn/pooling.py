"""Pooling over space and over the group."""

from functools import partial, reduce

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.centring import leftover, mean_pool
from filtra_cli.nn.modes import fx_leaf, is_eager_tensor
from filtra_cli.nn.plain import Call
from filtra_cli.nn.pointwise import require_permutation
from filtra_cli.symmetry.fields import FieldType, join


def _require_mode(mode: str, modes: tuple[str, ...]) -> None:
    if mode not in modes:
        raise InputError(f"The pooling mode is one of {', '.join(modes)}, not '{mode}'.")


def _require_spatial_mode(mode: str, field_type: FieldType) -> None:
    _require_mode(mode, ("max", "mean"))
    if mode == "max":
        require_permutation(field_type, "Max pooling")


def _max_pool(x: Tensor, window: tuple[int, int], stride: int, padding: tuple[int, int]) -> Tensor:
    """`max_pool2d`. For inference on a CPU it goes axis by axis, as torch's kernel would also find each index."""
    is_inference = is_eager_tensor(x) and not x.requires_grad and not torch.jit.is_tracing()
    if not is_inference or x.device.type != "cpu" or padding != (0, 0) or min(window) == 1:
        return F.max_pool2d(x, window, stride, padding)
    for dim, size in zip((2, 3), window, strict=True):
        shifted_views = x.unfold(dim, size, stride).unbind(-1)
        x = reduce(torch.maximum, shifted_views)
    return x


class FieldPool2d(nn.Module):
    """Max or mean pooling with windows that are centred on the image.

    Where the last window would stop short of the far edge, every window on that axis widens until it does not.

    Law: layer(g·x) = g·layer(x), exactly for quarter turns and flips at every size. `max` needs regular or trivial
    fields; `mean` takes any. Shape: the same channels, at the size that `nn.MaxPool2d` would give.

    >>> FieldPool2d(FieldType.regular("c4"), 3, stride=2).window(26, 13)
    (4, 3)
    """

    def __init__(
        self, field_type: FieldType, kernel_size: int, stride: int | None = None, padding: int = 0, mode: str = "max"
    ) -> None:
        super().__init__()
        _require_spatial_mode(mode, field_type)
        if stride is None:
            stride = kernel_size
        if kernel_size < 1 or stride < 1 or not 0 <= padding <= kernel_size // 2:
            raise InputError("A pool's window and stride start at 1, and its padding is at most half the window.")
        self.in_type = self.out_type = field_type
        self.mode = mode
        self.kernel_size = kernel_size
        self.stride = stride
        self.padding = padding

    def window(self, height: int, width: int) -> tuple[int, int]:
        """The window used on an input of that size."""
        extra_rows = leftover(height, self.kernel_size, self.stride, self.padding)
        extra_cols = leftover(width, self.kernel_size, self.stride, self.padding)
        return self.kernel_size + extra_rows, self.kernel_size + extra_cols

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        pool = _max_pool if self.mode == "max" else mean_pool
        window = self.window(int(x.shape[2]), int(x.shape[3]))
        return pool(x, window, self.stride, (self.padding, self.padding))

    def plain(self, height: int, width: int) -> nn.Module:
        pool_class = nn.MaxPool2d if self.mode == "max" else nn.AvgPool2d
        return pool_class(self.window(height, width), self.stride, self.padding)

    def extra_repr(self) -> str:
        return f"{self.mode}, kernel_size={self.kernel_size}, stride={self.stride}"


class GlobalPool2d(nn.Module):
    """The max or mean over all pixels.

    Law: layer(g·x) = ρ(g) layer(x). `max` needs regular or trivial fields; `mean` takes any.
    Shape: (batch, channels, height, width) to (batch, channels, 1, 1).
    """

    def __init__(self, field_type: FieldType, mode: str = "mean") -> None:
        super().__init__()
        _require_spatial_mode(mode, field_type)
        self.in_type = self.out_type = field_type
        self.mode = mode

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        # Pooling pixels as the middle axis keeps the gradient channels-last.
        pixels = x.permute(0, 2, 3, 1).flatten(1, 2)
        pooled = pixels.amax(1) if self.mode == "max" else pixels.mean(1)
        return pooled[:, :, None, None]

    def plain(self, height: int, width: int) -> nn.Module:
        reduction = torch.amax if self.mode == "max" else torch.mean
        return Call(partial(reduction, dim=(2, 3), keepdim=True))

    def extra_repr(self) -> str:
        return self.mode


class GroupPool(nn.Module):
    """One invariant channel for each field: the max or mean of its components, or the length of an irrep.

    Law: layer(g·x) = g·layer(x), where the output is trivial, so g moves only its pixels.
    Shape: (batch, channels, height, width) to (batch, fields, height, width). `both` gives twice the channels:
    all the maxima, and then all the means.

    >>> GroupPool(FieldType.regular("d4", 5)).out_type.channels
    5
    """

    def __init__(self, field_type: FieldType, mode: str = "max") -> None:
        super().__init__()
        _require_mode(mode, ("max", "mean", "both"))
        self.modes = ("max", "mean") if mode == "both" else (mode,)
        self.in_type = field_type
        self.out_type = FieldType.trivial(field_type.group, field_type.fields * len(self.modes))

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        blocks = list(self.in_type.split(x))
        invariants = []
        for mode in self.modes:
            for block, part in blocks:
                if not block.representation.permutes:
                    invariants.append(torch.linalg.vector_norm(part, dim=1))
                elif mode == "max":
                    invariants.append(part.amax(1))
                else:
                    invariants.append(part.mean(1))
        return join(invariants)

    def extra_repr(self) -> str:
        return " and ".join(self.modes)
