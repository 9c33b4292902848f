"""A layer's filters: a row for each field and a column for each group element."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import nn

from filtra_cli.errors import InputError, suggest
from filtra_cli.models.filters import filter_grid, lifted_grid, mosaic
from filtra_cli.models.network import Network, convolutions
from filtra_cli.nn import Group, SteerableConv2d
from filtra_cli.plots.canvas import save
from filtra_cli.tools.figures.colours import draw_colour_bar

_MAX_ROWS = 128  # with more, a filter would be too small to see
_MAX_LISTED_LAYERS = 8  # in an error message
_FILTER_PIXELS = 40  # about the side to which a filter is enlarged

# Sizes in inches.
_CELL_SIDE = 0.5
_MAX_GRID_SIDE = 24
_LABEL_WIDTH = 0.45  # in a narrower cell, a column's label stands upright
_COLOUR_BAR_HEIGHT = 2.4


def find_layer(network: Network, wanted: str) -> tuple[str, SteerableConv2d | nn.Conv2d]:
    """A convolution and its full name, by its number from 1, its name, or the end of its name."""
    layers = convolutions(network)
    for number, (name, layer) in enumerate(layers.items(), 1):
        if wanted in (str(number), name) or name.endswith(f".{wanted}"):
            return name, layer
    names = list(layers)
    if len(names) > _MAX_LISTED_LAYERS:
        names = [*names[:_MAX_LISTED_LAYERS], "..."]
    raise InputError(
        f"There is no layer '{wanted}'.{suggest(wanted, layers)} Give a number from 1 to {len(layers)}, "
        f"or a name: {', '.join(names)}"
    )


def element_labels(group: Group) -> list[str]:
    """A label for each element, in the paper's order: the rotations, and then the flips, marked `m`."""
    labels = []
    for element in sorted(group.elements):
        prefix = "m " if element.mirror else ""
        labels.append(f"{prefix}{group.degrees(element):.4g}°")
    return labels


def element_axis_title(group: Group) -> str:
    return "group element (m: flipped, then rotated)" if group.mirrors else "group element"


def numbered(count: int) -> list[str]:
    return [str(number) for number in range(count)]


def mosaic_figure(
    image: np.ndarray, row_labels: list[str], column_labels: list[str], scale: str
) -> tuple[Figure, Axes]:
    """A figure of a mosaic of filters, with labelled rows and columns, and a colour bar that is titled `scale`."""
    rows = len(row_labels)
    columns = len(column_labels)
    cell_side = min(_CELL_SIDE, _MAX_GRID_SIDE / max(rows, columns))
    width = cell_side * columns
    height = cell_side * rows
    figure = Figure((width, height))
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(image, extent=(-0.5, columns - 0.5, rows - 0.5, -0.5), interpolation="none")
    axes.set_xticks(range(columns), column_labels, fontsize=7, rotation=0 if cell_side > _LABEL_WIDTH else 90)
    axes.set_yticks(range(rows), row_labels, fontsize=7)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    bar_height = min(1, _COLOUR_BAR_HEIGHT / height)
    draw_colour_bar(figure.add_axes((1 + 0.15 / width, 1 - bar_height, 0.12 / width, bar_height)), scale)
    return figure, axes


def zoom_for(kernel_size: int) -> int:
    """The pixels along the side of one tap."""
    return max(4, _FILTER_PIXELS // kernel_size)


def draw_filters(network: Network, layer_name: str, channel: int, path: Path) -> None:
    """Save one convolution's filters on one of its input channels."""
    name, layer = find_layer(network, layer_name)
    group = network.in_type.group
    in_channels = layer.weight.shape[1] if isinstance(layer, nn.Conv2d) else layer.in_type.channels
    if not 0 <= channel < in_channels:
        raise InputError(f"{name} has input channels 0 to {in_channels - 1}, not {channel}.")

    grid = lifted_grid(network, layer, channel)
    is_plain = grid is None and isinstance(layer, nn.Conv2d)
    if grid is None:
        grid = filter_grid(layer, group, channel)
    fields, columns = grid.shape[:2]
    rows = min(fields, _MAX_ROWS)

    column_labels = numbered(columns)
    x_title = "component"
    y_title = "output field" if rows == fields else f"output field (first {rows} of {fields})"
    if is_plain:
        x_title = "unrelated plain filters"
        y_title = "row"
    elif columns == group.order:
        column_labels = element_labels(group)
        x_title = element_axis_title(group)

    image = mosaic(grid[:rows], zoom_for(grid.shape[-1]))
    figure, axes = mosaic_figure(image, numbered(rows), column_labels, "of the row's peak")
    axes.set(xlabel=x_title, ylabel=y_title)
    axes.set_title(f"{name}, input channel {channel}", fontsize=11)
    save(figure, path)
