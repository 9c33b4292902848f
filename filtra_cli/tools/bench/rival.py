"""e2cnn's layers in our networks, to be timed beside layer. e2cnn is optional."""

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


class _PatchedModule:
    """A stand-in for a Python module, with some of its attributes replaced."""

    def __init__(self, module: object, **replacements: object) -> None:
        vars(self).update(replacements, _module=module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


def _numpy1_array(values: Any, copy: bool = True, **options: Any) -> np.ndarray:
    """`np.array` as in NumPy 1, where `copy=False` meant "copy only if needed"."""
    return np.array(values, **options) if copy else np.asarray(values, **options)


def import_e2cnn() -> Any:
    """e2cnn 0.2.3, with its uses of features removed from NumPy and torch patched at run time."""
    import e2cnn.gspaces
    import e2cnn.nn
    from e2cnn.kernels import irreps_basis, utils
    from e2cnn.nn.modules.r2_conv import basisexpansion_singleblock as block

    warnings.filterwarnings("ignore", module="e2cnn")
    utils.np = _PatchedModule(np, array=_numpy1_array)
    # It indexes with uint8 masks, which must now be boolean.
    block.np = _PatchedModule(np, uint8=np.bool_)
    block.torch = _PatchedModule(torch, uint8=torch.bool)
    for basis_class in vars(irreps_basis).values():
        if isinstance(basis_class, type) and basis_class.__name__.startswith("R2"):
            basis_class.__hash__ = lambda self: hash((self.in_irrep, self.out_irrep))  # type: ignore[method-assign,assignment,misc]
    return e2cnn


def e2cnn_type(field_type: FieldType) -> Any:
    """The `e2cnn.nn.FieldType` with the same fields as layer."""
    e2cnn = import_e2cnn()
    group = field_type.group
    space_class = e2cnn.gspaces.FlipRot2dOnR2 if group.mirrors else e2cnn.gspaces.Rot2dOnR2
    space = space_class(group.rotations)
    fields = []
    for representation, count in field_type.blocks:
        if isinstance(representation, Regular):
            fields += [space.regular_repr] * count
        elif group.mirrors:
            j = 1 if representation.size == 2 else representation.j  # e2cnn labels every two-channel irrep j = 1
            fields += [space.irrep(j, representation.k)] * count
        else:
            fields += [space.irrep(representation.k)] * count
    return e2cnn.nn.FieldType(space, fields)


class RivalConv(nn.Module):
    """An `R2Conv` of the same shape as one of our layers. It keeps e2cnn's channel order: it is only for timing."""

    def __init__(self, layer: SteerableConv2d) -> None:
        super().__init__()
        e2cnn = import_e2cnn()
        self.geometric_tensor = e2cnn.nn.GeometricTensor
        self.conv = e2cnn.nn.R2Conv(
            e2cnn_type(layer.in_type),
            e2cnn_type(layer.out_type),
            layer.kernel_size,
            padding=layer.padding,
            stride=layer.stride,
            bias=layer.bias is not None,
            frequencies_cutoff=layer.basis.bandwidth,
            initialize=False,  # its own initialisation takes minutes
        )
        weights_per_output = self.conv.weights.numel() / layer.out_type.channels
        nn.init.normal_(self.conv.weights, std=weights_per_output**-0.5)

    def forward(self, x: Tensor) -> Tensor:
        return self.conv(self.geometric_tensor(x, self.conv.in_type)).tensor


def swap_in(network: nn.Module) -> None:
    """Replace each steerable convolution of the network by e2cnn's, in place."""
    for parent in list(network.modules()):
        for name, child in parent.named_children():
            if isinstance(child, SteerableConv2d):
                setattr(parent, name, RivalConv(child))
