"""An image's channels as the fields that steerable layers take."""

import numpy as np

from filtra_cli.nn import FieldType, Group
from filtra_cli.symmetry.fields import Block
from filtra_cli.symmetry.inputs import FREQUENCIES, InputFields


def _type_of(kind: str, group: Group) -> FieldType:
    if kind in FREQUENCIES:
        return FieldType.vector(group, frequency=FREQUENCIES[kind])
    flip_frequency = int(kind == "pseudoscalar" and group.mirrors)
    return FieldType.irrep(group, flip_frequency, 0)


def input_type(inputs: InputFields, group: Group, copies: int = 1) -> FieldType:
    """The type of that many copies of the channels, one after the other, once `to_fields` has been applied."""
    blocks: list[Block] = []
    for field in inputs.fields * copies:
        for block in _type_of(field.kind, group).blocks:
            # Only fields of one channel can share a block without a change in the channels' order.
            if blocks and blocks[-1].representation == block.representation and block.representation.size == 1:
                blocks[-1] = Block(block.representation, blocks[-1].fields + 1)
            else:
                blocks.append(block)
    return FieldType(tuple(blocks))


def to_fields(inputs: InputFields) -> np.ndarray:
    """The signed permutation, shaped (to, from), from a file's conventions to those of `FieldType.vector`.

    There, y points up and a flip negates the first channel. So an axis (Q, U) becomes (-U, Q).
    """
    y_sign = 1 if inputs.y_axis == "up" else -1
    matrix = np.eye(inputs.channels, dtype=np.float32)
    for kind, channels in inputs.fields:
        if kind == "vector":
            matrix[channels, channels] = [[1, 0], [0, y_sign]]
        elif kind == "axis":
            matrix[channels, channels] = [[0, -y_sign], [1, 0]]
    return matrix
