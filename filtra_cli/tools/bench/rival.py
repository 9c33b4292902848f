"""e2cnn's layers in our networks, to be timed beside ours. e2cnn is optional."""

import importlib.util
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from filtra_cli.nn import FieldType, SteerableConv2d
from filtra_cli.symmetry.representations import Regular


def installed() -> bool:
    return importlib.util.find_spec("e2cnn") is not None


class _Amended:
    """A module with some of its names replaced."""

    def __init__(self, module: object, **names: object) -> None:
        vars(self).update(names, _module=module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


def _old_array(values: Any, copy: bool = True, **options: Any) -> np.ndarray:
    """`copy=False` once meant "only if needed"."""
    return np.array(values, **options) if copy else np.asarray(values, **options)


def import_e2cnn() -> Any:
    """e2cnn 0.2.3, with its uses of features removed from NumPy and torch mended from outside."""
    import e2cnn.gspaces
    import e2cnn.nn
    from e2cnn.kernels import irreps_basis, utils
    from e2cnn.nn.modules.r2_conv import basisexpansion_singleblock as block

    warnings.filterwarnings("ignore", module="e2cnn")
    utils.np = _Amended(np, array=_old_array)
    block.np, block.torch = _Amended(np, uint8=np.bool_), _Amended(torch, uint8=torch.bool)
    for kind in vars(irreps_basis).values():
        if isinstance(kind, type) and kind.__name__.startswith("R2"):
            kind.__hash__ = lambda self: hash((self.in_irrep, self.out_irrep))  # type: ignore[method-assign,assignment,misc]
    return e2cnn


def e2cnn_type(field_type: FieldType) -> Any:
    e2cnn, group = import_e2cnn(), field_type.group
    space = (e2cnn.gspaces.FlipRot2dOnR2 if group.mirrors else e2cnn.gspaces.Rot2dOnR2)(group.rotations)
    fields = []
    for representation, count in field_type.blocks:
        if isinstance(representation, Regular):
            fields += [space.regular_repr] * count
        else:
            # Under C_N an irrep has only k. e2cnn labels every two-channel irrep j = 1.
            j = 1 if representation.size == 2 else representation.j
            fields += [space.irrep(*([j] if group.mirrors else []), representation.k)] * count
    return e2cnn.nn.FieldType(space, fields)


class RivalConv(nn.Module):
    """An `R2Conv` of the same shape as one of our layers. It keeps e2cnn's channel order: only its cost is meant."""

    def __init__(self, ours: SteerableConv2d) -> None:
        super().__init__()
        e2cnn = import_e2cnn()
        self.wrap = e2cnn.nn.GeometricTensor
        self.conv = e2cnn.nn.R2Conv(
            e2cnn_type(ours.in_type),
            e2cnn_type(ours.out_type),
            ours.kernel_size,
            padding=ours.padding,
            stride=ours.stride,
            bias=ours.bias is not None,
            frequencies_cutoff=ours.basis.bandwidth,
            initialize=False,  # its own initialisation takes minutes
        )
        nn.init.normal_(self.conv.weights, std=(ours.out_type.channels / self.conv.weights.numel()) ** 0.5)

    def forward(self, x: Tensor) -> Tensor:
        return self.conv(self.wrap(x, self.conv.in_type)).tensor


def swap_in(network: nn.Module) -> None:
    for parent in list(network.modules()):
        for name, child in parent.named_children():
            if isinstance(child, SteerableConv2d):
                setattr(parent, name, RivalConv(child))
