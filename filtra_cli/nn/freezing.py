"""A copy of a network for inference alone, at any image size."""

import copy
from collections.abc import Callable, Hashable
from typing import TypeVar

import torch
from torch import Tensor, nn

from filtra_cli.nn.cache import FilterCache
from filtra_cli.nn.conv import SteerableConv2d
from filtra_cli.nn.modes import working_dtype
from filtra_cli.nn.norm import FieldBatchNorm2d
from filtra_cli.nn.plain import in_order, is_sequence
from filtra_cli.nn.pooling import FieldPool2d

M = TypeVar("M", bound=nn.Module)


class _Frozen(nn.Module):
    """A convolution that keeps its expanded filter, and all else that it worked out for its latest input shapes."""

    def __init__(self, conv: SteerableConv2d) -> None:
        super().__init__()
        conv.frozen = True
        self.conv, self._ready = conv, dict[Hashable, Callable[[Tensor], Tensor]]()

    def forward(self, x: Tensor) -> Tensor:
        key = x.shape, working_dtype(x)
        if (run := self._ready.get(key)) is None:
            run = self.conv.prepared(x)
            self._ready = dict([*self._ready.items(), (key, run)][-FilterCache.CAPACITY :])
        return run(x)


def _fold(sequence: nn.Module) -> None:
    """Move each norm into the convolution before it. A positive scale passes through a pool that has no padding."""
    conv = None
    for parent, name, layer in list(in_order(sequence)):
        if isinstance(layer, FieldPool2d) and not layer.padding:
            continue
        if (
            conv is not None
            and isinstance(layer, FieldBatchNorm2d)
            and (layer.weight is None or (layer.weight > 0).all())
        ):
            conv.absorb(*layer.by_field())
            setattr(parent, name, nn.Identity())
        conv = layer if isinstance(layer, SteerableConv2d) else None


@torch.no_grad()
def freeze(module: M) -> M:
    """An eval-mode copy with its norms folded in, which expands each filter once. Do not train it or move it."""
    convs = [layer for layer in module.modules() if isinstance(layer, SteerableConv2d)]
    if not convs or convs[0].frozen:
        return module.eval()
    module = copy.deepcopy(module, {id(conv.choices): conv.choices for conv in convs})  # engines are timed once
    for sequence in filter(is_sequence, list(module.modules())):
        _fold(sequence)
    for parent in list(module.modules()):
        for name, layer in parent.named_children():
            if isinstance(layer, SteerableConv2d):
                setattr(parent, name, _Frozen(layer))
    return module.eval()
