"""A copy of a network for inference alone, at any image size."""

import copy
from collections.abc import Hashable
from typing import TypeVar, final

import torch
from torch import Tensor, nn

from filtra_cli.nn.cache import with_entry
from filtra_cli.nn.conv import Convolution, SteerableConv2d
from filtra_cli.nn.modes import working_dtype
from filtra_cli.nn.norm import FieldBatchNorm2d
from filtra_cli.nn.plain import is_sequence, listed_children, sequence_steps, shared_modules
from filtra_cli.nn.pooling import FieldPool2d

M = TypeVar("M", bound=nn.Module)


@final
class _FrozenConv(nn.Module):
    """A convolution that keeps its expanded filter, centring and engine for its latest input shapes."""

    def __init__(self, conv: SteerableConv2d) -> None:
        super().__init__()
        conv.frozen = True
        self.conv = conv
        self._prepared: dict[Hashable, Convolution] = {}

    def forward(self, x: Tensor) -> Tensor:
        key = (x.shape, working_dtype(x))
        convolve = self._prepared.get(key)
        if convolve is None:
            convolve = self.conv.prepared(x)
            self._prepared = with_entry(self._prepared, key, convolve)
        return convolve(x)


def _has_positive_scale(norm: FieldBatchNorm2d) -> bool:
    return norm.weight is None or bool((norm.weight > 0).all())


def _fold_norms(sequence: nn.Module, shared: set[nn.Module]) -> None:
    """Batch-norm folding: move each norm into the convolution before it, where that changes no `shared` module."""
    conv = None
    for parent, name, layer in sequence_steps(sequence):
        if parent in shared:
            conv = None
            continue
        if isinstance(layer, FieldPool2d) and not layer.padding:
            continue  # a positive scale and a shift commute with it
        if conv is not None and isinstance(layer, FieldBatchNorm2d) and _has_positive_scale(layer):
            conv.absorb(*layer.by_field())
            setattr(parent, name, nn.Identity())
        conv = None
        if isinstance(layer, SteerableConv2d) and layer.has_plain_weights() and layer not in shared:
            conv = layer


@torch.no_grad()
def freeze(module: M) -> M:
    """An eval-mode copy with its norms folded in, which expands each filter once. Do not train it or move it.

    A module with no steerable convolution, or one that is frozen already, is itself put in eval mode and returned.
    """
    convs = [layer for layer in module.modules() if isinstance(layer, SteerableConv2d)]
    if not convs or convs[0].frozen:
        return module.eval()
    # The copy shares each layer's choices of engine with the original, so that engines are timed only once.
    not_copied = {id(conv.choices): conv.choices for conv in convs}
    module = copy.deepcopy(module, memo=not_copied)
    shared = shared_modules(module)
    for layer in list(module.modules()):
        if is_sequence(layer):
            _fold_norms(layer, shared)
    for parent in list(module.modules()):
        for name, layer in listed_children(parent):
            if isinstance(layer, SteerableConv2d):
                setattr(parent, name, _FrozenConv(layer))
    return module.eval()
