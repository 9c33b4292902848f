"""Carrying trained e2cnn layers over. Nothing here imports e2cnn."""

import math
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from filtra_cli.errors import InputError
from filtra_cli.nn.conv import SteerableConv2d
from filtra_cli.nn.kernels import kernel_between
from filtra_cli.symmetry.fields import Block, FieldType
from filtra_cli.symmetry.groups import Element, Group
from filtra_cli.symmetry.representations import Irrep, Regular, Representation


def _group(space: Any) -> Group:
    name = str(space.fibergroup.name)
    if name[0] not in "CD" or not name[1:].isdigit():
        raise InputError(f"Only layers of C_N and D_N can be converted, not of {name}.")
    group = Group.parse(name)
    if group.mirrors and not math.isclose(space.axis, math.pi / 2):
        raise InputError("Only layers that reflect about the vertical axis, e2cnn's default, can be converted.")
    return group


def _representation(theirs: Any, group: Group) -> Representation:
    if theirs.name == "regular":
        return Regular(group)
    if theirs.irreducible:
        # e2cnn labels its two-channel irreps j = 1, but their matrices are those of the paper's j = 0.
        j = int(theirs.attributes.get("flip_frequency", 0)) if theirs.size == 1 else 0
        return Irrep(group, j, int(theirs.attributes["frequency"]))
    raise InputError(f"Only regular and irreducible fields can be converted, not '{theirs.name}'.")


def _field_type(theirs: Any) -> FieldType:
    group = _group(theirs.gspace)
    runs = groupby(_representation(field, group) for field in theirs.representations)
    return FieldType(tuple(Block(representation, len(list(run))) for representation, run in runs))


def e2cnn_channel_order(e2cnn_type: Any) -> Tensor:
    """Indices such that `e2cnn_tensor[:, order]` is in our order. `order.argsort()` leads back.

    e2cnn keeps a field's channels together, and lists a regular field's turns before its mirrored turns.
    """
    field_type, order, start = _field_type(e2cnn_type), [], 0
    group = field_type.group
    for block in field_type.blocks:
        size = block.representation.size
        components = np.arange(size)
        if isinstance(block.representation, Regular):
            theirs = [Element(m, turn) for m in range(1 + group.mirrors) for turn in range(group.rotations)]
            components = np.array([theirs.index(element) for element in group.elements])
        order += (start + components[:, None] + size * np.arange(block.fields)).flatten().tolist()
        start += block.channels
    return torch.tensor(order)


def _fit(layer: SteerableConv2d, weight: Tensor) -> None:
    """Set the layer's weights to the least-squares fit of a plain filter."""
    rows = weight.flatten(2).split([block.channels for block in layer.out_type.blocks])
    parts = [part for row in rows for part in row.split([block.channels for block in layer.in_type.blocks], 1)]
    for kernel, part in zip(layer.kernels, parts, strict=True):
        ours: Any = kernel
        outputs, inputs, count = ours.weight.shape
        if count == 0:
            continue
        probe = kernel_between(layer.basis, ours.target._replace(fields=count), ours.source._replace(fields=1))
        probe.double().weight.copy_(torch.eye(count)[:, None])
        basis = probe()[..., 0].permute(0, 2, 1, 3).reshape(-1, count)
        wanted = part.unflatten(1, (-1, inputs)).unflatten(0, (-1, outputs)).permute(0, 2, 4, 1, 3)
        solution = torch.linalg.pinv(basis, rtol=1e-9) @ wanted.reshape(len(basis), -1)
        ours.weight.copy_(solution.T.view(outputs, inputs, count))


@torch.no_grad()
def from_e2cnn(r2conv: Any, engine: str = "auto") -> SteerableConv2d:
    """A trainable harmonic layer with the filter and bias of an e2cnn `R2Conv`.

    Its channels follow `e2cnn_channel_order`. With a stride, the outputs agree at the sizes where e2cnn's
    windows are centred; at other sizes ours stays equivariant and e2cnn's does not.
    """
    if r2conv.groups != 1 or r2conv.padding_mode != "zeros":
        raise InputError("Only an R2Conv with groups=1 and zero padding can be converted.")
    outputs, inputs = e2cnn_channel_order(r2conv.out_type), e2cnn_channel_order(r2conv.in_type)
    weight, bias = r2conv.expand_parameters()
    weight = weight.cpu().double()[outputs][:, inputs]
    types = _field_type(r2conv.in_type), _field_type(r2conv.out_type)
    sizes = r2conv.kernel_size, r2conv.stride, r2conv.padding, r2conv.dilation
    for bandwidth in (None, 3.0):
        layer = SteerableConv2d(*types, *sizes, bias is not None, basis="harmonic", bandwidth=bandwidth, engine=engine)
        _fit(layer.double(), weight)
        if (layer.expanded_weight() - weight).norm() <= 2e-6 * weight.norm():
            break
    else:
        raise InputError(
            "This R2Conv's filter lies outside our harmonic bases. Conversion needs an odd kernel size, no "
            "dilation, default rings and widths, and a frequency cut-off of at most 3r."
        )
    if layer.bias is not None:
        parts = layer.out_type.split(bias.cpu()[outputs][None])
        layer.bias.copy_(torch.cat([part[0, 0] for block, part in parts if block.representation.permutes]))
    return layer.to(r2conv.weights.device, r2conv.weights.dtype).train(r2conv.training)
