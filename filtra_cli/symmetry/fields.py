"""Field types: how the channels of a plain tensor transform when the image is rotated or flipped."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from filtra_cli.errors import InputError
from filtra_cli.symmetry.groups import Element, Group
from filtra_cli.symmetry.planar import rotate
from filtra_cli.symmetry.representations import Aliased, Irrep, Regular, Representation

_C1_WIDENING = ContextVar("C1 widening", default=1)


@contextmanager
def widened_c1(factor: int) -> Iterator[None]:
    """Meanwhile, `FieldType.regular` gives that many times the fields under C1, whose fields have only one channel.

    With another group's order as the factor, code that counts its width in fields keeps that group's channels.
    """
    token = _C1_WIDENING.set(factor)
    try:
        yield
    finally:
        _C1_WIDENING.reset(token)


class Block(NamedTuple):
    """Consecutive fields with one representation."""

    representation: Representation
    fields: int

    @property
    def channels(self) -> int:
        return self.representation.size * self.fields


@dataclass(frozen=True)
class FieldType:
    """The transformation law of a feature map: a sequence of blocks, each of fields with one representation.

    Within a block of F fields, component c of field f is channel `c * F + f`. The components of a regular
    field follow `Group.elements`. Adding two types describes `torch.cat` of their tensors along channels.

    >>> (FieldType.regular("c8", 4) + FieldType.irrep("c8", 0, 1)).channels
    34
    """

    blocks: tuple[Block, ...]

    def __post_init__(self) -> None:
        if not self.blocks or any(block.fields < 1 for block in self.blocks):
            raise InputError("A field type needs at least one field in each block.")
        if len({block.representation.group for block in self.blocks}) > 1:
            raise InputError("All fields of one type must belong to the same group.")

    @staticmethod
    def trivial(group: Group | str, fields: int = 1) -> "FieldType":
        """Scalars, such as the colours of an image."""
        return FieldType.irrep(group, 0, 0, fields)

    @staticmethod
    def regular(group: Group | str, fields: int = 1) -> "FieldType":
        """One channel for each group element. Any pointwise nonlinearity may follow."""
        group = Group.parse(group)
        if group.order == 1:
            fields *= _C1_WIDENING.get()
        return FieldType((Block(Regular(group), fields),))

    @staticmethod
    def irrep(group: Group | str, j: int, k: int, fields: int = 1) -> "FieldType":
        """One channel where k is 0 or N/2, otherwise two that rotate k times as fast as the image."""
        return FieldType((Block(Irrep(Group.parse(group), j, k), fields),))

    @staticmethod
    def vector(group: Group | str, *, fields: int = 1, frequency: int = 1) -> "FieldType":
        """Vectors, each of two channels (x, y) that rotate and flip as an arrow drawn on the image does.

        With several `fields`, all the x come before all the y. With a `frequency` of 2 they rotate twice as fast, and
        so stand for an axis, which a half turn leaves as it is.
        """
        group = Group.parse(group)
        j = int(group.mirrors)  # a flip negates x
        k = frequency % group.rotations
        if 2 * k % group.rotations == 0:
            # The group's rotations at most negate this vector, so x and y are an irrep each.
            return FieldType.irrep(group, j, k, fields) + FieldType.irrep(group, 0, k, fields)
        if 2 * k > group.rotations:
            return FieldType((Block(Aliased(group, j, k), fields),))
        return FieldType.irrep(group, j, k, fields)

    def __add__(self, other: "FieldType") -> "FieldType":
        return FieldType(self.blocks + other.blocks)

    def __str__(self) -> str:
        return " + ".join(f"{block.fields} {block.representation}" for block in self.blocks)

    @property
    def group(self) -> Group:
        return self.blocks[0].representation.group

    @property
    def channels(self) -> int:
        return sum(block.representation.size * block.fields for block in self.blocks)

    @property
    def fields(self) -> int:
        return sum(block.fields for block in self.blocks)

    @property
    def permutes(self) -> bool:
        """Whether all fields are regular or trivial."""
        return all(block.representation.permutes for block in self.blocks)

    @property
    def field_slices(self) -> list[slice]:
        """For each block, its part of a vector that has one value for each field."""
        slices = []
        start = 0
        for block in self.blocks:
            slices.append(slice(start, start + block.fields))
            start += block.fields
        return slices

    def require(self, x: Tensor) -> None:
        """Refuse a tensor that is not a batch of feature maps of this type."""
        if x.dim() != 4 or x.shape[1] != self.channels:
            raise InputError(
                f"Expected a tensor shaped (batch, {self.channels}, height, width) for {self} fields "
                f"of {self.group}, not {tuple(x.shape)}."
            )

    def split(self, x: Tensor) -> Iterator[tuple[Block, Tensor]]:
        """Each block with its channels of `x`, viewed as (batch, component, field, ...)."""
        parts = x.split([block.channels for block in self.blocks], 1) if len(self.blocks) > 1 else [x]
        for block, part in zip(self.blocks, parts, strict=True):
            batch = -1 if part.numel() else 0  # -1 leaves an export's batch size free, but is ambiguous if empty
            yield block, part.reshape(batch, block.representation.size, block.fields, *part.shape[2:])

    def mix(self, x: Tensor, element: Element) -> Tensor:
        """ρ(g) x: the action of an element on the channels alone."""
        parts = []
        for block, part in self.split(x):
            matrix = x.new_tensor(block.representation.matrix(element))
            parts.append(torch.einsum("cd,bd...->bc...", matrix, part).flatten(1, 2))
        return torch.cat(parts, 1)

    def transform(self, x: Tensor, element: Element) -> Tensor:
        """g·x, the paper's (1): the action of an element on the channels, and on the pixels if `x` has any."""
        x = self.mix(x, element)
        if x.dim() != 4 or x.shape[2:] == (1, 1):
            return x
        return rotate(x, self.group.degrees(element), bool(element.mirror), mode="bicubic")


def join(parts: list[Tensor], dim: int = 1) -> Tensor:
    """Concatenate the results of blocks, without the copy where there is only one."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)
