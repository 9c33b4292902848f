"""Layers that only reorder channels: joining feature maps, and restricting them to a subgroup."""

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn.modes import fx_leaf
from filtra_cli.symmetry.fields import Block, FieldType, join
from filtra_cli.symmetry.groups import Group
from filtra_cli.symmetry.representations import Irrep, Regular, Representation


class FieldJoin(nn.Module):
    """Concatenate feature maps of one size, as for a skip connection: layer(g·a, g·b) = g·layer(a, b).

    Fields of one representation end up in one block, component by component, in the order given. `torch.cat`
    would leave a block for each input, which the spectral engine does not serve.

    >>> print(FieldJoin(FieldType.regular("d4", 2), FieldType.regular("d4", 3)).out_type)
    5 regular
    """

    def __init__(self, *field_types: FieldType) -> None:
        super().__init__()
        counts: dict[Representation, int] = {}
        for representation, fields in (block for field_type in field_types for block in field_type.blocks):
            counts[representation] = counts.get(representation, 0) + fields
        self.in_types, self.out_type = field_types, FieldType(tuple(Block(*item) for item in counts.items()))

    @fx_leaf
    def forward(self, *maps: Tensor) -> Tensor:
        if len(maps) != len(self.in_types) or any(x.shape[2:] != maps[0].shape[2:] for x in maps):
            raise InputError(
                f"Expected {len(self.in_types)} feature maps of one size, not {[tuple(x.shape) for x in maps]}. "
                "FieldUpsample2d takes the size to match."
            )
        parts = []
        for field_type, x in zip(self.in_types, maps, strict=True):
            field_type.require(x)
            # With the channels last, as they lie in memory.
            parts += [(block.representation, part.permute(0, 3, 4, 1, 2)) for block, part in field_type.split(x)]
        blocks = [join([part for own, part in parts if own == kind], 4).flatten(3) for kind, _ in self.out_type.blocks]
        return join(blocks, 3).permute(0, 3, 1, 2)

    def extra_repr(self) -> str:
        return f"{' and '.join(map(str, self.in_types))} -> {self.out_type}"


def _by_cosets(group: Group, subgroup: Group) -> list[int]:
    """A regular field's components, listed by the subgroup's element and then by right coset."""
    inner = [group.lifted(element, subgroup) for element in subgroup.elements]
    cosets = sorted({min(group.compose(first, element) for first in inner) for element in group.elements})
    return [group.index(group.compose(first, coset)) for first in inner for coset in cosets]


def _restricted_irrep(irrep: Irrep, subgroup: Group) -> tuple[list[Irrep], bool]:
    """What an irrep falls into, and whether its second channel changes sign, to turn the other way."""
    rotations, mirrors = subgroup.rotations, int(subgroup.mirrors)
    k = irrep.k % rotations
    first = Irrep(subgroup, irrep.j * mirrors, min(k, rotations - k))
    second = [Irrep(subgroup, (1 - irrep.j) * mirrors, k)] if first.size < irrep.size else []
    return [first, *second], first.k != k


class Restrict(nn.Module):
    """Keep only a subgroup's symmetry: layer(h·f) = h·layer(f) for each h in it. Nothing is lost or learned.

    A regular field becomes several, one for each coset. An irrep's frequency is taken modulo the new N.

    >>> print(Restrict(FieldType.regular("d8", 2), "c4").out_type)
    8 regular
    """

    def __init__(self, field_type: FieldType, subgroup: Group | str) -> None:
        super().__init__()
        group, subgroup = field_type.group, Group.parse(subgroup)
        if not group.holds(subgroup):
            raise InputError(f"{subgroup} is no subgroup of {group}.")
        blocks, self._moves = list[Block](), list[list[tuple[int, int]]]()
        for representation, fields in field_type.blocks:
            if isinstance(representation, Regular):
                blocks.append(Block(Regular(subgroup), fields * group.order // subgroup.order))
                self._moves.append([(component, 1) for component in _by_cosets(group, subgroup)])
            else:
                irreps, flips = _restricted_irrep(representation, subgroup)
                blocks += [Block(irrep, fields) for irrep in irreps]
                self._moves.append([(0, 1), (1, -1 if flips else 1)][: representation.size])
        self.in_type, self.out_type = field_type, FieldType(tuple(blocks))

    @fx_leaf
    def forward(self, x: Tensor) -> Tensor:
        self.in_type.require(x)
        parts = []
        for (_, part), moves in zip(self.in_type.split(x), self._moves, strict=True):
            parts += [part[:, index] if sign > 0 else -part[:, index] for index, sign in moves]
        return torch.cat(parts, 1)

    def extra_repr(self) -> str:
        return f"{self.in_type.group}: {self.in_type} -> {self.out_type.group}: {self.out_type}"
