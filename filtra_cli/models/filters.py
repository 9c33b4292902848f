"""A convolution's filters, arranged for display."""

import numpy as np
import torch
from torch import nn

from filtra_cli.models.network import Network, convolutions
from filtra_cli.nn import Group, Lift, SteerableConv2d
from filtra_cli.symmetry.planar import rotate

# RGB for negative, zero and positive values, as in the paper's figures.
COLOURS = np.array([[0.78, 0.13, 0.15], [1.0, 1.0, 0.8], [0.0, 0.49, 0.26]])
_BORDER_GREY = 0.45
_MIN_PEAK = 1e-30  # Keeps a row of zeros from being divided by zero.


@torch.no_grad()
def filter_grid(layer: SteerableConv2d | nn.Conv2d, group: Group, channel: int = 0) -> np.ndarray:
    """The filters on one input channel, shaped (output field, component, height, width).

    Regular components are listed as the paper lists them: the rotations, and then the flipped rotations. A plain
    layer has no fields, so its filters are laid out as wide as the group, for comparison.
    """
    if isinstance(layer, nn.Conv2d):
        filters = layer.weight[:, channel].float().cpu().numpy()
        columns = np.gcd(len(filters), group.order)
        return filters.reshape(-1, columns, *filters.shape[1:])
    _, first_block = next(layer.out_type.split(layer.expanded_weight()[None, :, channel]))
    grid = first_block[0].transpose(0, 1).float().cpu().numpy()
    is_regular = grid.shape[1] == group.order
    if is_regular and group.mirrors:  # In storage, unflipped and flipped components alternate.
        grid = np.concatenate([grid[:, 0::2], grid[:, 1::2]], 1)
    return grid


def _enclosing_lift(network: Network, layer: nn.Module) -> Lift | None:
    for module in network.modules():
        if isinstance(module, Lift) and layer in module.modules():
            return module
    return None


def lifted_grid(network: Network, layer: SteerableConv2d | nn.Conv2d, channel: int = 0) -> np.ndarray | None:
    """The rotated and flipped filters that a `Lift` in effect applies, shaped (filter, element, height, width).

    `None` unless the layer is a plain one with a square kernel, inside a `Lift` of more than one copy.
    """
    lift = _enclosing_lift(network, layer)
    if lift is None or not isinstance(layer, nn.Conv2d):
        return None
    group = lift.in_type.group
    height, width = layer.kernel_size
    if height != width or group.order == 1:
        return None
    filters = layer.weight.detach()[:, channel, None].float().cpu()
    copies = [rotate(filters, group.degrees(element), bool(element.mirror)) for element in sorted(group.elements)]
    return torch.cat(copies, 1).numpy()


def colour(values: np.ndarray) -> np.ndarray:
    """RGB, on a new last axis, for values from -1 to 1."""
    return np.stack([np.interp(values, (-1, 0, 1), ramp) for ramp in COLOURS.T], -1)


def mosaic(grid: np.ndarray, zoom: int = 4) -> np.ndarray:
    """One RGB image of a filter grid, each row on its own scale, with grey lines between the filters."""
    peaks = np.abs(grid).max((1, 2, 3), keepdims=True)
    tiles = colour(grid / np.maximum(peaks, _MIN_PEAK))
    tiles = tiles.repeat(zoom, 2).repeat(zoom, 3)
    tiles = np.pad(tiles, ((0, 0), (0, 0), (1, 1), (1, 1), (0, 0)), constant_values=_BORDER_GREY)
    rows, columns, height, width, _ = tiles.shape
    return tiles.swapaxes(1, 2).reshape(rows * height, columns * width, 3)


def filter_images(network: Network, layers: int = 2, fields: int = 16) -> dict[str, np.ndarray]:
    """Mosaics of the first fields of the first layers, by layer name."""
    group = network.in_type.group
    first_layers = list(convolutions(network).items())[:layers]
    return {name: mosaic(filter_grid(layer, group)[:fields]) for name, layer in first_layers}
