"""e2cnn's groups, field types and channel order, in our terms."""

import math
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from filtra_cli.errors import InputError
from filtra_cli.symmetry.fields import Block, FieldType
from filtra_cli.symmetry.groups import Group
from filtra_cli.symmetry.representations import Irrep, Regular, Representation


def _is_flip_only(gspace: Any) -> bool:
    """Whether the symmetry is one flip. e2cnn calls that group C2, as it does the half turn's; ours is D1."""
    return type(gspace).__name__ == "Flip2dOnR2"


def _group(gspace: Any) -> Group:
    name = "D1" if _is_flip_only(gspace) else str(gspace.fibergroup.name)
    if name[0] not in "CD" or not name[1:].isdigit():
        raise InputError(f"Only layers of C_N and D_N can be converted, not of {name}.")
    group = Group.parse(name)
    if group.mirrors and not math.isclose(gspace.axis, math.pi / 2):
        raise InputError("Only layers that flip about the vertical axis, e2cnn's default, can be converted.")
    return group


def _representation(field: Any, gspace: Any) -> Representation:
    group = _group(gspace)
    if field.name == "regular":
        return Regular(group)
    if not field.irreducible:
        raise InputError(f"Only regular and irreducible fields can be converted, not '{field.name}'.")
    frequency = int(field.attributes["frequency"])
    if _is_flip_only(gspace):
        return Irrep(group, j=frequency, k=0)
    if field.size == 2:  # e2cnn labels these j = 1, but their matrices are those of the paper's j = 0
        return Irrep(group, j=0, k=frequency)
    return Irrep(group, j=int(field.attributes.get("flip_frequency", 0)), k=frequency)


def convert_type(e2cnn_type: Any) -> FieldType:
    """Our type with the same fields in the same order."""
    representations = [_representation(field, e2cnn_type.gspace) for field in e2cnn_type.representations]
    blocks = [Block(representation, len(list(fields))) for representation, fields in groupby(representations)]
    return FieldType(tuple(blocks))


def _e2cnn_components(representation: Representation) -> list[int]:
    """For each of our components of a field, its position in e2cnn's field."""
    if isinstance(representation, Irrep):
        return list(range(representation.size))
    group = representation.group
    return [element.mirror * group.rotations + element.turn for element in group.elements]


def e2cnn_channel_order(e2cnn_type: Any) -> Tensor:
    """Indices such that `e2cnn_tensor[:, order]` is in our order. `order.argsort()` leads back.

    e2cnn keeps a field's channels together, and lists a regular field's rotations before its flips.
    """
    order = []
    start = 0
    for block in convert_type(e2cnn_type).blocks:
        field_starts = range(start, start + block.channels, block.representation.size)
        for component in _e2cnn_components(block.representation):
            order += [field_start + component for field_start in field_starts]
        start += block.channels
    return torch.tensor(order)
