"""A convolution's filters, arranged for looking at."""

import numpy as np
import torch
from torch import nn

from filtra_cli.models.network import Network, convolutions
from filtra_cli.nn import Group, Lift, SteerableConv2d
from filtra_cli.symmetry.planar import turn

# Negative, zero and positive, as in the paper's figures.
COLOURS = np.array([[0.78, 0.13, 0.15], [1.0, 1.0, 0.8], [0.0, 0.49, 0.26]])


@torch.no_grad()
def filter_grid(layer: SteerableConv2d | nn.Conv2d, group: Group, channel: int = 0) -> np.ndarray:
    """The filters on one input channel, shaped (output field, component, height, width).

    Regular components are listed as the paper lists them, turns before mirrored turns. A plain layer has
    no fields; its filters are laid out as wide as the group, for comparison.
    """
    if isinstance(layer, nn.Conv2d):
        plain = layer.weight[:, channel].float().cpu().numpy()
        return plain.reshape(-1, np.gcd(len(plain), group.order), *plain.shape[1:])
    _, fields = next(layer.out_type.split(layer.expanded_weight()[None, :, channel]))
    grid = fields[0].transpose(0, 1).float().cpu().numpy()
    if grid.shape[1] == group.order and group.mirrors:
        grid = np.concatenate([grid[:, 0::2], grid[:, 1::2]], 1)
    return grid


def lifted_grid(network: Network, layer: SteerableConv2d | nn.Conv2d, channel: int = 0) -> np.ndarray | None:
    """As `filter_grid`, for a plain layer inside a `Lift`, whose copies meet the image with its filters turned."""
    lift = next((lift for lift in network.modules() if isinstance(lift, Lift) and layer in lift.modules()), None)
    if lift is None or not isinstance(layer, nn.Conv2d) or len({*layer.kernel_size}) > 1:
        return None
    group, plain = lift.in_type.group, layer.weight.detach()[:, channel, None].float().cpu()
    copies = [turn(plain, group.degrees(element), bool(element.mirror)) for element in sorted(group.elements)]
    return torch.cat(copies, 1).numpy() if group.order > 1 else None


def colour(values: np.ndarray) -> np.ndarray:
    """RGB for values from -1 to 1."""
    return np.stack([np.interp(values, (-1, 0, 1), ramp) for ramp in COLOURS.T], -1)


def mosaic(grid: np.ndarray, zoom: int = 4) -> np.ndarray:
    """One RGB image of a filter grid, each row on its own scale, with grey lines between the filters."""
    peaks = np.abs(grid).max((1, 2, 3), keepdims=True)
    tiles = colour(grid / np.maximum(peaks, 1e-30)).repeat(zoom, 2).repeat(zoom, 3)
    tiles = np.pad(tiles, ((0, 0), (0, 0), (1, 1), (1, 1), (0, 0)), constant_values=0.45)
    rows, columns, height, width, _ = tiles.shape
    return tiles.swapaxes(1, 2).reshape(rows * height, columns * width, 3)


def filter_images(network: Network, layers: int = 2, fields: int = 16) -> dict[str, np.ndarray]:
    """Mosaics of the first fields of the first layers."""
    first = list(convolutions(network).items())[:layers]
    return {name: mosaic(filter_grid(layer, network.in_type.group)[:fields]) for name, layer in first}
