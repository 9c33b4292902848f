"""The colour scale of filters and matrices: red is negative, light yellow zero and green positive."""

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize

from filtra_cli.models.filters import COLOURS

SIGNED = LinearSegmentedColormap.from_list("signed", COLOURS, N=255)  # odd, so that zero has a colour of its own


def draw_colour_bar(axes: Axes, label: str = "") -> None:
    """Fill `axes` with the scale from -1 to 1."""
    axes.figure.colorbar(ScalarMappable(Normalize(-1, 1), SIGNED), axes, ticks=[-1, 0, 1], label=label)
