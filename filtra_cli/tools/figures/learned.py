"""A layer's filters: a row for each field and a column for each group element."""

from pathlib import Path

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from torch import nn

from filtra_cli.errors import InputError, suggest
from filtra_cli.models.filters import filter_grid, lifted_grid, mosaic
from filtra_cli.models.network import Network, convolutions
from filtra_cli.nn import SteerableConv2d
from filtra_cli.plots.canvas import save
from filtra_cli.tools.figures.colours import SIGNED

_MOST_ROWS = 128


def find_layer(network: Network, wanted: str) -> tuple[str, SteerableConv2d | nn.Conv2d]:
    """A convolution by its number from 1, its name, or the end of its name."""
    layers = convolutions(network)
    for number, (name, layer) in enumerate(layers.items(), 1):
        if wanted == str(number) or f".{name}".endswith(f".{wanted}"):
            return name, layer
    raise InputError(
        f"There is no layer '{wanted}'.{suggest(wanted, layers)} Give a number from 1 to {len(layers)}, "
        f"or a name: {', '.join(list(layers)[:8])}{', ...' * (len(layers) > 8)}"
    )


def draw_filters(network: Network, wanted: str, channel: int, path: Path) -> None:
    (name, layer), group = find_layer(network, wanted), network.in_type.group
    inputs = layer.weight.shape[1] if isinstance(layer, nn.Conv2d) else layer.in_type.channels
    if not 0 <= channel < inputs:
        raise InputError(f"{name} has input channels 0 to {inputs - 1}, not {channel}.")
    lifted = lifted_grid(network, layer, channel)
    grid = filter_grid(layer, group, channel) if lifted is None else lifted
    rows, columns = min(len(grid), _MOST_ROWS), grid.shape[1]
    cell = min(0.5, 24 / max(rows, columns))
    width, height = cell * columns, cell * rows
    figure = Figure((width, height))
    axes = figure.add_axes((0, 0, 1, 1))
    image = mosaic(grid[:rows], zoom=max(4, 40 // grid.shape[-1]))
    axes.imshow(image, extent=(-0.5, columns - 0.5, rows - 0.5, -0.5), interpolation="none")
    plain = isinstance(layer, nn.Conv2d) and lifted is None
    if plain or columns != group.order:
        labels = [str(column) for column in range(columns)]
    else:
        labels = [f"{'m ' * g.mirror}{group.degrees(g):.4g}°" for g in sorted(group.elements)]
    axes.set_xticks(range(columns), labels, fontsize=7, rotation=0 if cell > 0.45 else 90)
    axes.set_yticks(range(rows), map(str, range(rows)), fontsize=7)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    elements = "group element" + " (m: mirror image, then rotated)" * group.mirrors
    axes.set_xlabel("unrelated plain filters" if plain else elements if columns == group.order else "component")
    axes.set_ylabel("row" if plain else "output field" + f" (first {rows} of {len(grid)})" * (rows < len(grid)))
    axes.set_title(f"{name}, input channel {channel}", fontsize=11)
    tall = min(1, 2.4 / height)
    legend = figure.add_axes((1 + 0.15 / width, 1 - tall, 0.12 / width, tall))
    figure.colorbar(ScalarMappable(Normalize(-1, 1), SIGNED), legend, ticks=np.arange(-1, 2), label="of the row's peak")
    save(figure, path)
