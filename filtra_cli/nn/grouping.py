"""Between our channel order and that of a grouped `conv2d`, which wants each group's channels side by side."""

from torch import Tensor

from filtra_cli.symmetry.fields import FieldType, join


def gather_groups(x: Tensor, field_type: FieldType, groups: int, dim: int = 1) -> Tensor:
    """From (block, component, group, field) to (group, block, component, field), along `dim`."""
    if groups == 1:
        return x
    blocks = field_type.blocks
    parts = x.movedim(dim, -1).split([block.channels for block in blocks], -1)
    by_group = [
        part.unflatten(-1, (block.representation.size, groups, -1)).transpose(-3, -2).flatten(-2)
        for block, part in zip(blocks, parts, strict=True)
    ]
    return join(by_group, -1).flatten(-2).movedim(-1, dim)


def scatter_groups(x: Tensor, field_type: FieldType, groups: int) -> Tensor:
    """The inverse, for feature maps."""
    blocks = field_type.blocks
    parts = x.movedim(1, -1).unflatten(-1, (groups, -1)).split([block.channels // groups for block in blocks], -1)
    by_component = [
        part.unflatten(-1, (block.representation.size, -1)).transpose(-3, -2).flatten(-3)
        for block, part in zip(blocks, parts, strict=True)
    ]
    return join(by_component, -1).movedim(-1, 1)
