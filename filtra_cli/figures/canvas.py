"""What all matplotlib figures share."""

import warnings
from pathlib import Path

from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from filtra_cli import files
from filtra_cli.models.filters import COLOURS

SIGNED = LinearSegmentedColormap.from_list("signed", COLOURS, N=255)


def save(figure: Figure, path: Path) -> None:
    """Write PNG, SVG or PDF, by the path's ending."""
    with files.replacing(path) as staged, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a class name in a script that the font lacks
        figure.savefig(staged, format=path.suffix[1:].lower(), dpi=160, bbox_inches="tight", facecolor="white")
