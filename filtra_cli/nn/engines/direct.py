"""The spectral convolution as a few whole-tensor operations that autograd and compilers can follow.

It serves GPUs, exports, `torch.compile`, `torch.func` and second derivatives.

Axes:
    b     image of the batch, or tile
    y, x  pixel down and across
    u, v  frequency down and across; w is the pair
    r     real or imaginary part
    h     half of the channels; s is the sum or the difference of the halves
    i, o  input and output channel within a half
    t     tap of the folded filter
"""

import torch.nn.functional as F
from torch import Tensor

from filtra_cli.nn.engines.geometry import Geometry
from filtra_cli.nn.engines.mixing import all_matrices
from filtra_cli.nn.engines.transforms import Plan, Transform


def convolve(images: Tensor, kernel: Tensor, geometry: Geometry, plan: Plan) -> Tensor:
    """Convolve images (b, y, x, h · i) with a folded kernel (s out, s in, t, i, o), giving (b, y, x, h · o)."""
    return apply_matrices(images, all_matrices(plan.table, kernel), geometry, plan.source, plan.target)


def apply_matrices(
    images: Tensor, matrices: Tensor, geometry: Geometry, source: Transform, target: Transform
) -> Tensor:
    """Convolve images (b, y, x, h · i), given the kernel as a matrix for each frequency, (w, s · i, s · o)."""
    if not geometry.tiled:
        return _convolve_tiles(images, matrices, geometry, source, target)
    tiles = _convolve_tiles(_cut_tiles(images, geometry), matrices, geometry.tile, source, target)
    return _join_tiles(tiles, geometry)


def _convolve_tiles(tiles: Tensor, matrices: Tensor, tile: Geometry, source: Transform, target: Transform) -> Tensor:
    """The three steps of the engine: transform, mix the channels at each frequency, and transform back."""
    frequencies, in_channels, out_channels = matrices.shape

    spectrum = source.across @ tiles.reshape(-1, source.across.shape[1], in_channels // 2)  # (b · y, r · v · s, i)
    if source.down is not None:
        row_values = len(source.across) * in_channels // 4  # v · s · i
        spectrum = source.down @ spectrum.reshape(-1, source.down.shape[1], row_values)  # (b, r · u, v · s · i)

    by_frequency = spectrum.reshape(-1, frequencies, in_channels).transpose(0, 1)  # (w, b · r, s · i)
    spectrum = (by_frequency @ matrices).transpose(0, 1)  # (b · r, w, s · o)

    if target.down is not None:
        row_values = len(target.across) * out_channels // 4  # v · s · o
        spectrum = target.down.T @ spectrum.reshape(-1, len(target.down), row_values)  # (b, y · r, v · s · o)
    result = target.across.T @ spectrum.reshape(-1, len(target.across), out_channels // 2)  # (b · y, x · h, o)
    return result.reshape(-1, tile.rows.outputs, tile.cols.outputs, out_channels)


def _cut_tiles(images: Tensor, geometry: Geometry) -> Tensor:
    """From images (b, y, x, channel) to overlapping zero-padded tiles (b · tile row · tile column, y, x, channel)."""
    tiles = images
    for dim, axis, tile, count in zip((1, 2), geometry, geometry.tile, geometry.tile_counts, strict=True):
        step = tile.outputs * axis.stride
        overhang = (count - 1) * step + tile.length - axis.length - axis.padding
        later_dims_unpadded = [0] * (2 * (tiles.dim() - dim - 1))
        tiles = F.pad(tiles, [*later_dims_unpadded, axis.padding, max(0, overhang)])
        tiles = tiles.unfold(dim, tile.length, step).narrow(dim, 0, count)
    return tiles.movedim(3, -1).flatten(0, 2)  # `unfold` put each tile's y and x behind the channels


def _join_tiles(tiles: Tensor, geometry: Geometry) -> Tensor:
    """From output tiles (b · tile row · tile column, y, x, channel) to images, without what overhangs them."""
    grid = tiles.unflatten(0, (-1, *geometry.tile_counts)).transpose(2, 3)  # (b, tile row, y, tile column, x, channel)
    images = grid.flatten(3, 4).flatten(1, 2)
    return images[:, : geometry.rows.outputs, : geometry.cols.outputs].contiguous()
