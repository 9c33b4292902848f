"""Layers that only reorder channels: joining feature maps, and restricting them to a subgroup."""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.modes import fx_leaf
from filtra_cli.symmetry.fields import Block, FieldType, join
from filtra_cli.symmetry.groups import Group
from filtra_cli.symmetry.representations import Irrep, Regular, Representation


class FieldJoin(nn.Module):
    """Concatenate feature maps of one size, as for a skip connection.

    Fields of one representation end up in one block, component by component, in the order given. `torch.cat`
    would leave a block for each input, which the spectral engine does not serve.

    Law: layer(g·a, g·b) = g·layer(a, b). Shape: the channels of all inputs, at their common size.

    >>> print(FieldJoin(FieldType.regular("d4", 2), FieldType.regular("d4", 3)).out_type)
    5 regular
    """

    def __init__(self, *field_types: FieldType) -> None:
        super().__init__()
        in_blocks = [block for field_type in field_types for block in field_type.blocks]
        # For each representation, the positions of its blocks among those of all inputs.
        positions: dict[Representation, list[int]] = defaultdict(list)
        for position, block in enumerate(in_blocks):
            positions[block.representation].append(position)
        out_blocks = []
        for representation, merged in positions.items():
            out_blocks.append(Block(representation, sum(in_blocks[position].fields for position in merged)))
        self.in_types = field_types
        self.out_type = FieldType(tuple(out_blocks))
        self._merged_positions = list(positions.values())

    @fx_leaf
    def forward(self, *maps: Tensor) -> Tensor:
        if len(maps) != len(self.in_types) or any(x.shape[2:] != maps[0].shape[2:] for x in maps):
            raise InputError(
                f"Expected {len(self.in_types)} feature maps of one size, not {[tuple(x.shape) for x in maps]}. "
                "FieldUpsample2d takes the size to match."
            )
        parts = []  # each (batch, y, x, component, field), as they lie in memory
        for field_type, x in zip(self.in_types, maps, strict=True):
            field_type.require(x)
            parts += [part.permute(0, 3, 4, 1, 2) for _, part in field_type.split(x)]
        blocks = []
        for positions in self._merged_positions:
            blocks.append(join([parts[position] for position in positions], 4).flatten(3))
        return join(blocks, 3).permute(0, 3, 1, 2)

    def extra_repr(self) -> str:
        return f"{' and '.join(map(str, self.in_types))} -> {self.out_type}"


class _Component(NamedTuple):
    """A component of an input field, as it is copied to the output."""

    position: int
    negated: bool = False


def _restrict_regular(group: Group, fields: int, subgroup: Group) -> tuple[list[Block], list[_Component]]:
    """A regular field becomes one for each right coset. Its components are listed by element, and then by coset."""
    members = [group.lifted(element, subgroup) for element in subgroup.elements]

    representatives = set()
    for element in group.elements:
        coset = [group.compose(member, element) for member in members]
        representatives.add(min(coset))

    components = [
        _Component(group.index(group.compose(member, representative)))
        for member in members
        for representative in sorted(representatives)
    ]
    return [Block(Regular(subgroup), fields * len(representatives))], components


def _restrict_irrep(irrep: Irrep, fields: int, subgroup: Group) -> tuple[list[Block], list[_Component]]:
    """An irrep keeps its frequency modulo the new N. Its two channels may fall apart into an irrep each."""
    k = irrep.k % subgroup.rotations
    is_aliased = 2 * k > subgroup.rotations  # then it is N - k, rotating the other way, so y changes sign
    j = irrep.j if subgroup.mirrors else 0
    first = Irrep(subgroup, j, subgroup.rotations - k if is_aliased else k)
    blocks = [Block(first, fields)]
    if irrep.size == 1:
        return blocks, [_Component(0)]
    if first.size == 1:
        second_j = 1 - j if subgroup.mirrors else 0  # a flip negates exactly one of the two channels
        blocks.append(Block(Irrep(subgroup, second_j, k), fields))
    return blocks, [_Component(0), _Component(1, negated=is_aliased)]


class Restrict(nn.Module):
    """Keep only a subgroup's symmetry. Nothing is lost or learned.

    A regular field becomes several, one for each coset. An irrep's frequency is taken modulo the new N.

    Law: layer(h·x) = h·layer(x), for each h in the subgroup. Shape: unchanged.

    >>> print(Restrict(FieldType.regular("d8", 2), "c4").out_type)
    8 regular
    """

    def __init__(self, field_type: FieldType, subgroup: Group | str) -> None:
        super().__init__()
        group = field_type.group
        subgroup = Group.parse(subgroup)
        if not group.holds(subgroup):
            raise InputError(f"{subgroup} is no subgroup of {group}.")
        out_blocks = []
        self._components = []  # for each input block, its components in the order of the output
        for representation, fields in field_type.blocks:
            if isinstance(representation, Regular):
                blocks, components = _restrict_regular(group, fields, subgroup)
            else:
                blocks, components = _restrict_irrep(representation, fields, subgroup)
            out_blocks += blocks
            self._components.append(components)
        self.in_type = field_type
        self.out_type = FieldType(tuple(out_blocks))

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        channels = []
        for (_, part), components in zip(self.in_type.split(x), self._components, strict=True):
            for position, negated in components:
                channels.append(-part[:, position] if negated else part[:, position])
        return torch.cat(channels, 1)

    def extra_repr(self) -> str:
        return f"{self.in_type.group}: {self.in_type} -> {self.out_type.group}: {self.out_type}"
