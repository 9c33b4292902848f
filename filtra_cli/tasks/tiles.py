"""Running a U-Net over an image of any size, a tile at a time, with the result that it would give at once.

Each tile has a margin as wide as the network's reach, starts on its grid, and has the image's own length modulo
its stride. Within the margin, it then computes just what the whole image would. The tiles lie symmetrically, so
that an encoder which looks at all of its input, and so does feel them, still turns exactly with the image.
"""

import math
from collections.abc import Iterator
from itertools import pairwise, product

import torch
from torch import Tensor
from tqdm import tqdm

from filtra_cli.data.batches.scenes import Scene
from filtra_cli.models.network import AnyUNet, Network

TILE_VALUES = 10_000_000  # in the widest full-size feature map of a tile, without its margin


def _spans(length: int, side: int, margin: int, stride: int) -> list[tuple[slice, slice]]:
    """Along one axis: what each tile reads, and what of that it answers for."""
    if length <= side + 2 * margin:
        return [(slice(0, length), slice(0, length))]
    count = -(-length // side) | length % 2  # an odd length has no cut in its middle
    near = [length * number // count for number in range(count // 2 + 1)]

    def lead(edge: int) -> int:
        return max(0, edge - margin) // stride * stride

    cuts = sorted({*near, *(length - cut for cut in near)})
    return [(slice(lead(start), length - lead(length - stop)), slice(start, stop)) for start, stop in pairwise(cuts)]


@torch.no_grad()
def tiled(network: Network, scene: Scene, progress: bool = False) -> Iterator[tuple[slice, slice, Tensor]]:
    """The rows and columns of each tile, with its outputs, shaped (1, class, y, x), on the network's device."""
    unet, like, spec = network.backbone, network.preprocess.mean, network.spec
    assert isinstance(unet, AnyUNet)
    widest = max(unet.out_type.channels, 2 * spec.channels, len(spec.classes))
    side, margin = (unet.stride * math.ceil(n / unet.stride) for n in (math.sqrt(TILE_VALUES / widest), unet.reach))
    tiles = list(product(*(_spans(length, side, margin, unet.stride) for length in scene.shape)))
    moments = torch.from_numpy(scene.moments)[None].to(like.dtype).to(like.device)
    for (rows, down), (cols, across) in tqdm(
        tiles, "tiles", leave=False, disable=None if progress and len(tiles) > 1 else True
    ):
        outputs = network(torch.from_numpy(scene.window(rows, cols))[None].to(like), moments)
        top, left = down.start - rows.start, across.start - cols.start
        yield down, across, outputs[..., top : top + down.stop - down.start, left : left + across.stop - across.start]
