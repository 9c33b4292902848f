"""Replacing our layers by equivalent ones of plain torch.

A layer takes part through a method `plain(height, width)`, which returns its eval-mode equivalent for inputs of that
size. A module without that method is left as it is.
"""

import contextlib
import copy
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, final

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError


@final
class Call(nn.Module):
    """A function of one tensor, as a module."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


@final
class Affine(nn.Module):
    """x · scale + shift, with a fixed scale and shift for each channel, both shaped (channels, 1, 1)."""

    scale: Tensor
    shift: Tensor

    def __init__(self, scale: Tensor, shift: Tensor) -> None:
        super().__init__()
        self.register_buffer("scale", scale.detach().clone())
        self.register_buffer("shift", shift.detach().clone())

    def forward(self, x: Tensor) -> Tensor:
        return x * self.scale + self.shift


@final
class Multiply(nn.Module):
    """x times a fixed tensor, such as a mask."""

    factor: Tensor

    def __init__(self, factor: Tensor) -> None:
        super().__init__()
        self.register_buffer("factor", factor)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.factor


class Step(NamedTuple):
    """A layer of a sequence, which `setattr(parent, name, ...)` replaces."""

    parent: nn.Module
    name: str
    layer: nn.Module


def listed_children(module: nn.Module) -> list[tuple[str, nn.Module]]:
    """As `named_children`, which however skips a child that is listed a second time."""
    return [(name, child) for name, child in module._modules.items() if child is not None]


def shared_modules(module: nn.Module) -> set[nn.Module]:
    """The modules that stand in more than one place. Changing one for one place would change the others."""
    places = Counter(layer for _, layer in module.named_modules(remove_duplicate=False))
    return {layer for layer, count in places.items() if count > 1}


def is_sequence(module: nn.Module) -> bool:
    """Whether the module only runs its children in order. A subclass with its own `forward` may do anything."""
    return type(module).forward is nn.Sequential.forward


def sequence_steps(sequence: nn.Module) -> list[Step]:
    """The layers that a sequence runs, in order, with nested sequences flattened."""
    steps = []
    for name, layer in listed_children(sequence):
        if is_sequence(layer):
            steps += sequence_steps(layer)
        else:
            steps.append(Step(sequence, name, layer))
    return steps


def _can_fold(affine: Affine, through_max_pool: bool) -> bool:
    """Only a scale and shift for each channel fit into a convolution, and only a positive scale passes a maximum."""
    if not affine.scale.shape[1:] == affine.shift.shape[1:] == (1, 1):
        return False
    return not through_max_pool or bool((affine.scale > 0).all())


def _absorb(conv: nn.Conv2d, affine: Affine) -> None:
    """Change the convolution's weights so that it gives affine(conv(x))."""
    bias = 0 if conv.bias is None else conv.bias * affine.scale.flatten()
    conv.weight = nn.Parameter(conv.weight * affine.scale[..., None])
    conv.bias = nn.Parameter(bias + affine.shift.flatten())


def _fold_norms(sequence: nn.Module, shared: set[nn.Module]) -> None:
    """Batch-norm folding: move each `Affine` into the convolution before it, where that changes no `shared` module."""
    conv = None
    through_max_pool = False
    for parent, name, layer in sequence_steps(sequence):
        if parent in shared:
            conv = None
            continue
        if isinstance(layer, nn.MaxPool2d):
            through_max_pool = True
            continue
        if conv is not None and isinstance(layer, Affine) and _can_fold(layer, through_max_pool):
            _absorb(conv, layer)
            setattr(parent, name, nn.Identity())
        conv = layer if type(layer) is nn.Conv2d and layer not in shared else None
        through_max_pool = False


@torch.no_grad()
def input_sizes(module: nn.Module, example: Tensor, marker: str) -> dict[Any, tuple[int, ...]]:
    """Run the example, and return the (height, width) of the input of each layer whose attribute `marker` is true."""
    sizes: dict[nn.Module, tuple[int, ...]] = {}

    def record_size(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        size = tuple(inputs[0].shape[2:])
        first_size = sizes.setdefault(layer, size)
        if size != first_size:
            raise InputError(f"One {type(layer).__name__} meets inputs of two sizes. Give each place its own.")

    with contextlib.ExitStack() as hooks:
        for layer in module.modules():
            if getattr(layer, marker, False):
                hooks.enter_context(layer.register_forward_pre_hook(record_size))
        module(example.clone())
    return sizes


def _replace_layers(module: Any, sizes: dict[Any, tuple[int, ...]], example: Tensor) -> nn.Module:
    """The module with each layer in `sizes` replaced by its plain equivalent, in the example's dtype and device."""
    if module in sizes:
        equivalent = module.plain(*sizes[module]).to(example.device, example.dtype)
        for name in ("in_type", "out_type"):  # the equivariance checker reads them
            if name in vars(module):
                setattr(equivalent, name, getattr(module, name))
        return equivalent
    for name, child in listed_children(module):
        setattr(module, name, _replace_layers(child, sizes, example))
    return module


@torch.no_grad()
def to_plain(module: nn.Module, example: Tensor) -> nn.Module:
    """An eval-mode copy for inputs of the example's size, with filters expanded and batch norms folded.

    >>> from filtra_cli.nn import FieldType, SteerableConv2d
    >>> layer = SteerableConv2d(FieldType.trivial("c4"), FieldType.regular("c4"), 3)
    >>> to_plain(layer, torch.rand(1, 1, 8, 8))
    Conv2d(1, 4, kernel_size=(3, 3), stride=(1, 1))
    """
    module = copy.deepcopy(module).eval()
    sizes = input_sizes(module, example, "plain")
    with torch.random.fork_rng(devices=[]):  # new layers may draw weights, which must not move the caller's seed
        module = _replace_layers(module, sizes, example)
    shared = shared_modules(module)
    for layer in list(module.modules()):
        if is_sequence(layer):
            _fold_norms(layer, shared)
    return module.eval()
