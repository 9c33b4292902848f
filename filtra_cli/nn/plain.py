"""Replacing layers by their equals in plain torch.

A layer has a method `plain(height, width)` that gives its eval-mode equal for inputs of that size. One without
it is taken to be plain already, so a foreign module needs nothing.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError


class Call(nn.Module):
    """A function of one tensor, as a module."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


class Affine(nn.Module):
    """x · scale + shift."""

    scale: Tensor
    shift: Tensor

    def __init__(self, scale: Tensor, shift: Tensor) -> None:
        super().__init__()
        self.register_buffer("scale", scale.detach().clone())
        self.register_buffer("shift", shift.detach().clone())

    def forward(self, x: Tensor) -> Tensor:
        return x * self.scale + self.shift


def in_order(module: nn.Module) -> Iterator[tuple[nn.Module, str, nn.Module]]:
    """The layers that a sequence runs, through nested ones, each with its parent and its name there."""
    for name, layer in module.named_children():
        yield from in_order(layer) if is_sequence(layer) else [(module, name, layer)]


def is_sequence(module: nn.Module) -> bool:
    return type(module).forward is nn.Sequential.forward


def _fold(sequence: nn.Module) -> None:
    """Move each scale and shift into the convolution before it. A positive scale passes through a max-pool."""
    conv, pooled = None, False
    for parent, name, layer in list(in_order(sequence)):
        if isinstance(layer, nn.MaxPool2d):
            pooled = True
            continue
        foldable = isinstance(layer, Affine) and layer.scale.shape[1:] == layer.shift.shape[1:] == (1, 1)
        if conv is not None and isinstance(layer, Affine) and foldable and (not pooled or (layer.scale > 0).all()):
            bias = 0 if conv.bias is None else conv.bias * layer.scale.flatten()
            conv.weight = nn.Parameter(conv.weight * layer.scale[..., None])
            conv.bias = nn.Parameter(bias + layer.shift.flatten())
            setattr(parent, name, nn.Identity())
        conv, pooled = layer if type(layer) is nn.Conv2d else None, False


@torch.no_grad()
def input_sizes(module: nn.Module, example: Tensor, marker: str) -> dict[Any, tuple[int, ...]]:
    """The height and width that each layer meets on the example's way, of those with a true attribute `marker`."""
    sizes: dict[nn.Module, tuple[int, ...]] = {}

    def note(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        size = tuple(inputs[0].shape[2:])
        if sizes.setdefault(layer, size) != size:
            raise InputError(f"One {type(layer).__name__} meets inputs of two sizes. Give each place its own.")

    with contextlib.ExitStack() as hooks:
        for layer in module.modules():
            if getattr(layer, marker, False):
                hooks.enter_context(layer.register_forward_pre_hook(note))
        module(example.clone())
    return sizes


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

    def convert(layer: Any) -> nn.Module:
        if layer in sizes:
            equal = layer.plain(*sizes[layer]).to(example.device, example.dtype)
            vars(equal).update({name: value for name, value in vars(layer).items() if name in ("in_type", "out_type")})
            return equal
        for name, child in list(layer._modules.items()):  # with those listed twice
            setattr(layer, name, child if child is None else convert(child))
        return layer

    with torch.random.fork_rng(devices=[]):
        module = convert(module)
    for sequence in filter(is_sequence, list(module.modules())):
        _fold(sequence)
    return module.eval()
