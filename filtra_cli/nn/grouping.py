"""Between our channel order and that of a grouped `conv2d`, which wants each group's channels side by side."""

from torch import Tensor

from filtra_cli.symmetry.fields import FieldType, join


def gather_groups(x: Tensor, field_type: FieldType, groups: int, dim: int = 1) -> Tensor:
    """Reorder the channels along `dim` from (block, component, group, field) to (group, block, component, field)."""
    if groups == 1:
        return x
    parts = x.movedim(dim, -1).split([block.channels for block in field_type.blocks], -1)
    by_group = []
    for block, part in zip(field_type.blocks, parts, strict=True):
        part = part.unflatten(-1, (block.representation.size, groups, -1))  # (..., component, group, field)
        by_group.append(part.transpose(-3, -2).flatten(-2))
    return join(by_group, -1).flatten(-2).movedim(-1, dim)


def scatter_groups(x: Tensor, field_type: FieldType, groups: int) -> Tensor:
    """Undo `gather_groups` on feature maps shaped (batch, channels, height, width)."""
    by_group = x.movedim(1, -1).unflatten(-1, (groups, -1))
    parts = by_group.split([block.channels // groups for block in field_type.blocks], -1)
    by_component = []
    for block, part in zip(field_type.blocks, parts, strict=True):
        part = part.unflatten(-1, (block.representation.size, -1))  # (..., group, component, field)
        by_component.append(part.transpose(-3, -2).flatten(-3))
    return join(by_component, -1).movedim(-1, 1)
