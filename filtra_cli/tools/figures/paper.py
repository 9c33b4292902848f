"""The paper's figures by their numbers."""

from pathlib import Path

from filtra_cli.nn import Group
from filtra_cli.tools.figures import construction, decomposition, field_types


def draw_figure(number: int, path: Path, group: str | None, irrep: str | None, patch: Path | None) -> None:
    """Save Figure 1, 2 or 3. What is `None` is as in the paper, but for the patch, which is our own."""
    if number == 2:
        groups = decomposition.PAPER_GROUPS if group is None else [Group.parse(group)]
        decomposition.draw_decomposition(groups, path)
        return
    image = construction.sailing_boat() if patch is None else construction.read_patch(patch)
    if number == 1:
        field_types.draw_field_types(image, path)
    else:
        representation = construction.parse_irrep(Group.parse(group or "d8"), irrep)
        construction.draw_construction(representation, image, path)
