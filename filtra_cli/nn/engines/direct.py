"""The spectral convolution as a few whole-tensor operations that autograd and compilers can follow.

It serves GPUs, `torch.compile`, `torch.func` and second derivatives. Axes are named as in `transforms`, with
b for the batch, and i and o for a channel within a half.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.nn.engines.geometry import Geometry
from filtra_cli.nn.engines.mixing import all_matrices
from filtra_cli.nn.engines.transforms import Plan


def _convolve_whole(images: Tensor, kernel: Tensor, piece: Geometry, plan: Plan) -> Tensor:
    source, target = plan.source, plan.target
    batch, inputs = images.shape[0], images.shape[-1]
    half = kernel.shape[-1]

    spectrum = source.across @ images.reshape(-1, source.across.shape[1], inputs // 2)
    if source.down is not None:
        spectrum = source.down @ spectrum.reshape(batch, source.down.shape[1], -1)
    spectrum = torch.einsum("bwi,woi->bwo", spectrum.reshape(2 * batch, -1, inputs), all_matrices(plan.table, kernel))
    if target.down is not None:
        spectrum = target.down.T @ spectrum.reshape(batch, target.down.shape[0], -1)
    result = target.across.T @ spectrum.reshape(-1, target.across.shape[0], half)
    return result.reshape(batch, piece.rows.outputs, piece.cols.outputs, 2 * half)


def convolve(images: Tensor, kernel: Tensor, geometry: Geometry, plan: Plan) -> Tensor:
    """Convolve images (b, y, x, channel) with a folded kernel (s out, s in, t, i, o)."""
    if not geometry.tiled:
        return _convolve_whole(images, kernel, geometry, plan)
    tiles = images
    for dim, axis, tile, count in zip((1, 2), geometry, geometry.piece, geometry.pieces, strict=True):
        step = tile.outputs * axis.stride
        overhang = (count - 1) * step + tile.length - axis.length - axis.padding
        tiles = F.pad(tiles, [0, 0] * (tiles.dim() - dim - 1) + [axis.padding, max(0, overhang)])
        tiles = tiles.unfold(dim, tile.length, step).narrow(dim, 0, count)
    result = _convolve_whole(tiles.movedim(3, -1).flatten(0, 2), kernel, geometry.piece, plan)
    result = result.unflatten(0, (-1, *geometry.pieces)).transpose(2, 3).flatten(3, 4).flatten(1, 2)
    return result[:, : geometry.rows.outputs, : geometry.cols.outputs].contiguous()
