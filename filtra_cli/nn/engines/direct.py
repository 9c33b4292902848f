"""The spectral convolution as a few whole-tensor operations that autograd and compilers can follow.

It serves GPUs, exports, `torch.compile`, `torch.func` and second derivatives. Axes are named as in `transforms`,
with b for the batch, and i and o for a channel within a half.
"""

import torch.nn.functional as F
from torch import Tensor

from filtra_cli.nn.engines.geometry import Geometry
from filtra_cli.nn.engines.mixing import all_matrices
from filtra_cli.nn.engines.transforms import Plan, Transform


def _convolve_whole(images: Tensor, matrices: Tensor, piece: Geometry, source: Transform, target: Transform) -> Tensor:
    (frequencies, inputs, outputs), (height, width) = matrices.shape, (axis.outputs for axis in piece)
    spectrum = source.across @ images.reshape(-1, source.across.shape[1], inputs // 2)
    if source.down is not None:
        spectrum = source.down @ spectrum.reshape(-1, source.down.shape[1], len(source.across) * inputs // 4)
    spectrum = (spectrum.reshape(-1, frequencies, inputs).transpose(0, 1) @ matrices).transpose(0, 1)
    if target.down is not None:
        spectrum = target.down.T @ spectrum.reshape(-1, len(target.down), len(target.across) * outputs // 4)
    result = target.across.T @ spectrum.reshape(-1, len(target.across), outputs // 2)
    return result.reshape(-1, height, width, outputs)


def convolve(images: Tensor, kernel: Tensor, geometry: Geometry, plan: Plan) -> Tensor:
    """Convolve images (b, y, x, channel) with a folded kernel (s out, s in, t, i, o)."""
    return apply_matrices(images, all_matrices(plan.table, kernel), geometry, plan.source, plan.target)


def apply_matrices(images: Tensor, matrices: Tensor, geometry: Geometry, *transforms: Transform) -> Tensor:
    """The same, from the matrices of all frequencies and the transforms of the input and the output."""
    if not geometry.tiled:
        return _convolve_whole(images, matrices, geometry, *transforms)
    tiles = images
    for dim, axis, tile, count in zip((1, 2), geometry, geometry.piece, geometry.pieces, strict=True):
        step = tile.outputs * axis.stride
        overhang = (count - 1) * step + tile.length - axis.length - axis.padding
        tiles = F.pad(tiles, [0, 0] * (tiles.dim() - dim - 1) + [axis.padding, max(0, overhang)])
        tiles = tiles.unfold(dim, tile.length, step).narrow(dim, 0, count)
    result = _convolve_whole(tiles.movedim(3, -1).flatten(0, 2), matrices, geometry.piece, *transforms)
    result = result.unflatten(0, (-1, *geometry.pieces)).transpose(2, 3).flatten(3, 4).flatten(1, 2)
    return result[:, : geometry.rows.outputs, : geometry.cols.outputs].contiguous()
