"""The ordinary network that ours is timed against.

It has torch's own layers, channels last. To predict, its batch norms are folded away, as ours are.
"""

import copy
from typing import TypeVar

from torch import nn
from torch.nn.utils import fuse_conv_bn_eval

from filtra_cli.nn import FieldBatchNorm2d, FieldPool2d, FieldReLU, GroupPool
from filtra_cli.nn.plain import is_sequence, sequence_steps

ModuleT = TypeVar("ModuleT", bound=nn.Module)


def use_ordinary_layers(network: nn.Module) -> None:
    """Give a vanilla network, in place, the layers that someone without filtra would write."""
    for parent in list(network.modules()):
        for name, layer in parent.named_children():
            if isinstance(layer, FieldBatchNorm2d):
                setattr(parent, name, nn.BatchNorm2d(layer.in_type.channels))
            elif isinstance(layer, FieldReLU):
                setattr(parent, name, nn.ReLU(layer.inplace))
            elif isinstance(layer, GroupPool):
                setattr(parent, name, nn.Identity())


def _fold_sequence(sequence: nn.Module) -> None:
    conv = None
    for parent, name, layer in sequence_steps(sequence):
        if isinstance(layer, FieldPool2d) and not layer.padding:
            continue  # a shift and a positive scale pass through a pool that has no padding
        if conv is not None and type(layer) is nn.BatchNorm2d and bool((layer.weight > 0).all()):
            fused = fuse_conv_bn_eval(conv, layer)
            conv.weight = fused.weight
            conv.bias = fused.bias
            setattr(parent, name, nn.Identity())
        conv = layer if isinstance(layer, nn.Conv2d) else None


def fold_norms(network: ModuleT) -> ModuleT:
    """An eval-mode copy with each batch norm folded into the convolution before it, as `freeze` does for ours."""
    network = copy.deepcopy(network).eval()
    for module in list(network.modules()):
        if is_sequence(module):
            _fold_sequence(module)
    return network
