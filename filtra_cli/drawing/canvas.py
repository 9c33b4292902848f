"""What all matplotlib figures share."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from filtra_cli import files
from filtra_cli.notices import inert


def save(figure: Figure, path: Path) -> None:
    """Write PNG, SVG or PDF, by the path's ending."""
    with files.replacing(path) as staged, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a class name in a script that the font lacks
        figure.savefig(staged, format=path.suffix[1:].lower(), dpi=160, bbox_inches="tight", facecolor="white")


def caption(text: str, most: int = 32) -> str:
    """A user's text, shortened and fit for a font. Draw it with `parse_math=False`."""
    text = inert(text).replace("\n", " ").encode("utf-8", "replace").decode()
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"


def draw_tiles(
    rows: Sequence[Sequence[tuple[np.ndarray, str]]],
    title: str,
    path: Path,
    side: float = 1.2,
    legend: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Rows of RGB pictures, each under its own caption."""
    columns = max(map(len, rows))
    figure = Figure((max(6, columns * side), len(rows) * (side + 0.3) + 0.4), layout="constrained")
    grid = figure.add_gridspec(len(rows), columns)
    for row, tiles in enumerate(rows):
        for column, (picture, text) in enumerate(tiles):
            axes = figure.add_subplot(grid[row, column])
            axes.imshow(picture, interpolation="nearest" if max(picture.shape) < 160 * side else "antialiased")
            axes.set_title(text, fontsize=3.5 + 2.5 * side, parse_math=False)
            axes.set_axis_off()
    figure.suptitle(title, fontsize=10, parse_math=False)
    if legend:
        patches = [Patch(color=tuple(colour), label=name) for name, colour in legend.items()]
        figure.legend(handles=patches, loc="outside lower center", ncols=10, fontsize=8, frameon=False)
    save(figure, path)
