"""The paper's Figure 2: a regular representation as irreps in another basis, ρ(g) = V D(g) Vᵀ."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.linalg import block_diag

from filtra_cli.nn import Element, Group
from filtra_cli.plots.canvas import save
from filtra_cli.symmetry.filtra import fourier_matrix
from filtra_cli.symmetry.representations import Regular, irreps
from filtra_cli.tools.figures.colours import SIGNED, draw_colour_bar

PAPER_GROUPS = (Group(6), Group(6, True))
_PANEL_INCHES = 2.3


class Decomposition(NamedTuple):
    """Square matrices with `regular = basis @ irreps @ basis.T`.

    Attributes:
        regular: The permutation ρ(g), with the rotations listed before the flips, as in the paper.
        basis: V for C_N, or W for D_N, with unit columns.
        irreps: D(g), which has one irrep in each block on its diagonal.
    """

    regular: np.ndarray
    basis: np.ndarray
    irreps: np.ndarray


def decompose(group: Group, element: Element) -> Decomposition:
    paper_order = [group.index(other) for other in sorted(group.elements)]
    return Decomposition(
        regular=Regular(group).matrix(element)[np.ix_(paper_order, paper_order)],
        basis=fourier_matrix(group).T[paper_order],
        irreps=block_diag(*(irrep.matrix(element) for irrep in irreps(group))),
    )


def _examples(group: Group) -> list[Element]:
    """The smallest rotation, and under D_N also that rotation after a flip."""
    step = 1 % group.rotations
    return [Element(0, step), Element(1, step)] if group.mirrors else [Element(0, step)]


def _outline_irreps(axes: Axes, group: Group) -> None:
    corner = -0.5
    for irrep in irreps(group):
        axes.add_patch(Rectangle((corner, corner), irrep.size, irrep.size, fill=False, edgecolor="0.2", linewidth=0.8))
        corner += irrep.size


def _draw_row(panels: Sequence[Axes], group: Group, element: Element) -> None:
    regular, basis, blocks = decompose(group, element)
    basis_name = "W" if group.mirrors else "V"
    matrices = {
        r"$\rho_\mathrm{reg}(g)$": regular,
        f"${basis_name}$": basis,
        "$D(g)$": blocks,
        rf"${basis_name}^\top$": basis.T,
    }
    for axes, (title, matrix) in zip(panels, matrices.items(), strict=True):
        axes.imshow(matrix, SIGNED, vmin=-1, vmax=1, interpolation="none")
        axes.set_title(title)
    for axes, operator in zip(panels[1:], "=··", strict=True):
        axes.set_ylabel(operator, rotation=0, fontsize=18, va="center", labelpad=12)
    _outline_irreps(panels[2], group)
    action = "flip, then rotate" if element.mirror else "rotate"
    panels[0].set_ylabel(f"{group}\n$g$: {action} by {group.degrees(element):.4g}°")


def draw_decomposition(groups: Sequence[Group], path: Path) -> None:
    """Save the figure, with a row for a rotation of each group, and another for a flip if it has any."""
    examples = [(group, element) for group in groups for element in _examples(group)]
    figure = Figure((4.5 * _PANEL_INCHES, len(examples) * _PANEL_INCHES), layout="constrained")
    rows = figure.subplots(len(examples), 4, squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for panels, (group, element) in zip(rows, examples, strict=True):
        _draw_row(panels, group, element)
    draw_colour_bar(figure.add_axes((1.01, 0.25, 0.015, 0.5)))
    save(figure, path, math=True)
