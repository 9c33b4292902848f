"""Running a U-Net over an image of any size, a tile at a time, with the result that it would give at once.

Each tile has a margin as wide as the network's reach, starts on its grid, and has the image's own length modulo
its stride. Within the margin, it then computes just what the whole image would. The tiles lie symmetrically, so
that an encoder which looks at all of its input, and so does feel them, still turns exactly with the image.
"""

import math
import sys
from collections.abc import Callable, Iterator
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from filtra_cli.data.cache.scenes import Scene
from filtra_cli.errors import NotFinite
from filtra_cli.io.disk_cache import DiskCache
from filtra_cli.io.images.raster import Box
from filtra_cli.machine.allocator import release_freed_memory
from filtra_cli.models.network import AnyUNet, Network
from filtra_cli.nn.modes import true_float32
from filtra_cli.symmetry.planar import turn

_MANY = 64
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


def _in_fixed_pose(network: Network, image: Tensor, moments: Tensor) -> Tensor:
    """The network's output, whose rounding too is the same however the image lies.

    The image is run in the pose whose bytes sort first, and the output is rotated back. Without rounding that would
    change nothing, so it is not done for a network that lacks the symmetry.
    """
    if network.config.model.conv == "vanilla":
        return network(image.to(moments), moments)
    group, law = network.in_type.group, network.out_type
    transforms = {g: (group.degrees(g), bool(g.mirror)) for g in group.elements if group.keeps_grid(g)}
    for sample in (image[..., [0, -1], :][..., [0, -1]], image):  # the corners mostly settle it
        turned = {g: turn(sample, *pose) for g, pose in transforms.items()} if len(transforms) > 1 else {}
        keys = {g: (turn(image[:0], *transforms[g]).shape, x.numpy().tobytes()) for g, x in turned.items()}
        transforms = {g: pose for g, pose in transforms.items() if not keys or keys[g] == min(keys.values())}
    outputs = network(turn(image, *next(iter(transforms.values()))).contiguous().to(moments), moments).cpu()
    back = [law.transform(outputs, group.inverse(g)) for g in transforms]
    return back[0] if len(back) == 1 else torch.stack(back).double().mean(0).to(outputs.dtype)


class Tile(NamedTuple):
    read: Box
    own: Box


def tiles_of(network: Network, shape: tuple[int, ...]) -> list[Tile]:
    """Row by row."""
    unet, stride = network.backbone, network.stride
    assert isinstance(unet, AnyUNet)
    widths = unet.out_type.channels / network.factor**2, 2 * network.spec.channels, network.out_type.channels
    # A pretrained encoder may see all of its tile, so its stored runs need their tiles to stay as large as they are.
    widest = sum(widths) if network.factor > 1 else max(widths) * (1 if network.config.model.pretrained else 2)
    side, margin = (stride * math.ceil(n / stride) for n in (math.sqrt(TILE_VALUES / widest), network.receptive_radius))
    spans = product(*(_spans(length, side, margin, stride) for length in shape))
    return [Tile(Box.of(rows, cols, shape), Box.of(down, across, shape)) for (rows, down), (cols, across) in spans]


def in_turn(tiles: list[Tile]) -> Iterator[Tile]:
    """With a progress bar, or in a log a line each minute; and in memory that does not creep up."""
    style: dict[str, Any] = {"leave": False, "disable": None if len(tiles) > 1 else True}
    if len(tiles) > _MANY and not sys.stderr.isatty():
        style = {"mininterval": 60, "maxinterval": 600, "bar_format": "{desc}: {n}/{total}, {remaining} left\n"}
    for number, tile in enumerate(tqdm(tiles, "tiles", **style), 1):
        yield tile
        if number % 4 == 0:
            release_freed_memory()


@torch.no_grad()
@true_float32()
def outputs_of(network: Network, scene: Scene, tile: Tile, exact: bool = False) -> Tensor:
    """Shaped (1, channel, y, x), on the host. If `exact`, they rotate and flip with the image to the last bit."""
    like, image = network.preprocess.mean, torch.from_numpy(scene.window(*tile.read.slices))[None]
    moments = torch.from_numpy(scene.moments)[None].to(like.dtype).to(like.device)
    outputs = _in_fixed_pose(network, image, moments) if exact else network(image.to(like), moments)
    outputs = outputs[(..., *tile.own.within(tile.read))].cpu()
    if not outputs.isfinite().all():
        raise NotFinite
    return outputs


def tiled(network: Network, scene: Scene) -> Iterator[tuple[slice, slice, Tensor]]:
    """The rows and columns of each tile, with its outputs."""
    return ((*tile.own.slices, outputs_of(network, scene, tile)) for tile in tiles_of(network, scene.shape))


class Fields:
    """A scene's exact outputs, read by window. Each tile is computed once, and with `on_disk` waits in a file.

    Missing pixels are NaN, and a tile that has no others is not computed.
    """

    def __init__(
        self,
        network: Network,
        scene: Scene,
        no_data_mask: Callable[..., np.ndarray | None] | None = None,
        on_disk: bool = False,
    ) -> None:
        self.network, self.scene, self.no_data_mask, self.on_disk = network, scene, no_data_mask, on_disk
        self.tiles, self._kept = tiles_of(network, scene.shape), dict[Tile, np.ndarray | int]()
        self._files: dict[int, DiskCache] = {}  # one for each row of tiles, by its bottom

    def _of(self, tile: Tile) -> np.ndarray:
        shape, row = (self.network.out_type.channels, *tile.own.shape), tile.own.bottom
        if (kept := self._kept.get(tile)) is not None:
            return self._files[row].read_into(kept, np.empty(shape, np.float32)) if isinstance(kept, int) else kept
        no_data_mask = self.no_data_mask and self.no_data_mask(*tile.own.slices)
        if no_data_mask is not None and no_data_mask.all():
            return np.broadcast_to(np.float32("nan"), shape)
        values = outputs_of(self.network, self.scene, tile, exact=True)[0].float().contiguous().numpy()
        self._kept[tile] = values = values if no_data_mask is None else np.where(no_data_mask, np.nan, values)
        if self.on_disk:
            self._files[row] = self._files.get(row) or DiskCache()
            self._kept[tile] = self._files[row].append(values)
        return values

    def read(self, box: Box) -> np.ndarray:
        values = np.empty((self.network.out_type.channels, *box.shape), np.float32)
        for tile in self.tiles:
            if tile.own.top < box.bottom and box.top < tile.own.bottom and (part := tile.own.shared(box)):
                values[(..., *part.within(box))] = self._of(tile)[(..., *part.within(tile.own))]
        return values

    def forget(self, above: int) -> None:
        self._kept = {tile: kept for tile, kept in self._kept.items() if tile.own.bottom > above}
        self._files = {row: file for row, file in self._files.items() if row > above}
