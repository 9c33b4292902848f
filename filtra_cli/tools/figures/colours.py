"""The colour scale of filters."""

from matplotlib.colors import LinearSegmentedColormap

from filtra_cli.models.filters import COLOURS

SIGNED = LinearSegmentedColormap.from_list("signed", COLOURS, N=255)
