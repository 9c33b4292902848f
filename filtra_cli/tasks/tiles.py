"""Running a U-Net over an image of any size, a tile at a time, with the result that it would give in one pass.

Each tile has a margin as wide as the network's receptive radius, starts at a multiple of its stride, and has the
image's own length modulo that stride. Inside the margin, it then computes just what the whole image would.
The tiles lie symmetrically. So an encoder that sees all of its input, and whose result does depend on the tiles,
is still exactly equivariant. Imports no torch.
"""

import math
import sys
from collections.abc import Callable, Iterator
from itertools import pairwise, product
from typing import TYPE_CHECKING, NamedTuple, final

import numpy as np
from tqdm import tqdm

from filtra_cli.data.pixels.resizing import resized_window
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.errors import NotFinite
from filtra_cli.io.disk_cache import DiskCache
from filtra_cli.io.images.raster import WHOLE, Box
from filtra_cli.machine.allocator import release_freed_memory
from filtra_cli.tasks.runner import Model, PixelLayout, Runner, Symmetry, runner_of

if TYPE_CHECKING:
    from filtra_cli.data.cache.scenes import Scene

TILE_VALUES = 10_000_000  # bounds the memory: the values in a tile's widest full-size feature map, without its margin
_MIN_TILES_TO_LOG = 65  # fewer are done too soon to need progress lines in a log
_TILES_PER_RELEASE = 4  # how often freed memory goes back to the system, so that its use does not creep up


class Tile(NamedTuple):
    padded: Box  # what the network reads
    core: Box  # the part whose outputs are kept. The cores of all tiles cover the image once


def _spans(length: int, side: int, margin: int, stride: int) -> list[tuple[slice, slice]]:
    """The padded span and the core of each tile along one axis, symmetric about its middle. A core is about `side`."""
    if length <= side + 2 * margin:
        return [(slice(0, length), slice(0, length))]
    count = math.ceil(length / side)
    if length % 2 == 1 and count % 2 == 0:  # an odd length cannot be cut in its middle
        count += 1
    first_half = [length * number // count for number in range(count // 2 + 1)]
    second_half = [length - cut for cut in first_half]

    def padded_start(start: int) -> int:
        return max(0, start - margin) // stride * stride

    spans = []
    for start, stop in pairwise(sorted({*first_half, *second_half})):
        padded_stop = length - padded_start(length - stop)
        spans.append((slice(padded_start(start), padded_stop), slice(start, stop)))
    return spans


def _core_side(layout: PixelLayout) -> int:
    return layout.stride * math.ceil(math.sqrt(TILE_VALUES / layout.values_per_pixel) / layout.stride)


def tiles_of(network: Model, shape: tuple[int, ...]) -> list[Tile]:
    """The tiles of an image of this height and width, row by row."""
    layout = runner_of(network).layout
    stride = layout.stride
    side = _core_side(layout)
    margin = stride * math.ceil(layout.receptive_radius / stride)
    row_spans, col_spans = (_spans(length, side, margin, stride) for length in shape)
    return [
        Tile(Box.of(padded_rows, padded_cols, shape), Box.of(rows, cols, shape))
        for (padded_rows, rows), (padded_cols, cols) in product(row_spans, col_spans)
    ]


def with_progress(tiles: list[Tile]) -> Iterator[Tile]:
    """Iterate with a progress bar, or in a log with a line each minute. Freed memory is released on the way."""
    if len(tiles) >= _MIN_TILES_TO_LOG and not sys.stderr.isatty():
        line = "{desc}: {n}/{total}, {remaining} left\n"
        progress = tqdm(tiles, "tiles", mininterval=60, maxinterval=600, bar_format=line)
    else:
        progress = tqdm(tiles, "tiles", leave=False, disable=None if len(tiles) > 1 else True)
    for number, tile in enumerate(progress, 1):
        yield tile
        if number % _TILES_PER_RELEASE == 0:
            release_freed_memory()


def _canonical_symmetries(image: np.ndarray, symmetries: list[Symmetry]) -> list[Symmetry]:
    """The symmetries under which the image sorts first, by shape and then by bytes.

    There are several only if the image is symmetric.
    """
    corners = image[..., [0, -1], :][..., [0, -1]]
    for pixels in (corners, image):  # the four corners are cheap, and mostly settle it
        if len(symmetries) == 1:
            break
        keys = [(each.apply_to_input(image[:0]).shape, each.apply_to_input(pixels).tobytes()) for each in symmetries]
        first = min(keys)
        symmetries = [symmetry for symmetry, key in zip(symmetries, keys, strict=True) if key == first]
    return symmetries


def _run_canonicalised(runner: Runner, image: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The network's output, with even its rounding the same however the image is rotated or flipped.

    The image is run in its canonical orientation, and the output is transformed back.
    """
    symmetries = _canonical_symmetries(image, list(runner.layout.symmetries))
    canonical = symmetries[0].apply_to_input(image).copy()
    outputs = runner.infer(canonical, moments)
    restored = [symmetry.undo_on_output(outputs) for symmetry in symmetries]
    if len(restored) == 1:
        return restored[0]
    return np.mean(restored, 0, np.float64).astype(outputs.dtype)


def run_tile(network: Model, scene: "Scene", tile: Tile, exact: bool = False) -> np.ndarray:
    """The outputs on the tile's core, shaped (1, channel, y, x).

    If `exact`, they rotate and flip with the image to the last bit.
    """
    runner = runner_of(network)
    image = scene.window(*tile.padded.slices)[None]
    moments = scene.moments[None]
    outputs = _run_canonicalised(runner, image, moments) if exact else runner.infer(image, moments)
    rows, cols = tile.core.within(tile.padded)
    outputs = outputs[..., rows, cols]
    if not np.isfinite(outputs).all():
        raise NotFinite
    return outputs


class TiledOutputs:
    """A network's outputs on a scene, read by window. Each tile is computed once, when it is first needed.

    Args:
        no_data_mask: Returns the missing pixels of some rows and columns, or `None`. Their outputs are NaN.
        on_disk: Whether computed tiles are cached in temporary files, and not in memory.
        exact: As in `run_tile`.
    """

    def __init__(
        self,
        network: Model,
        scene: "Scene",
        no_data_mask: Callable[[slice, slice], np.ndarray | None] | None = None,
        on_disk: bool = False,
        exact: bool = True,
    ) -> None:
        self.shape = scene.shape
        self._runner = runner_of(network)
        self.tiles = tiles_of(self._runner, scene.shape)
        self._scene = scene
        self._no_data_mask = no_data_mask
        self._on_disk = on_disk
        self._exact = exact
        self._channels = self._runner.layout.out_channels
        self._cache: dict[Tile, np.ndarray | int] = {}  # the outputs, or their offset in a file
        self._files: dict[int, DiskCache] = {}  # one for each row of tiles, by the row's bottom

    def read(self, box: Box) -> np.ndarray:
        """The outputs in the box, shaped (channel, y, x)."""
        values = np.empty((self._channels, *box.shape), np.float32)
        for tile in self.tiles:
            if tile.core.bottom <= box.top or box.bottom <= tile.core.top:  # a quick test, as there may be thousands
                continue
            if overlap := tile.core.intersection(box):
                values[:, *overlap.within(box)] = self._outputs(tile)[:, *overlap.within(tile.core)]
        return values

    def compute(self, tile: Tile) -> np.ndarray:
        """The outputs on a tile's core, shaped (channel, y, x), without the cache and without NaN."""
        return run_tile(self._runner, self._scene, tile, self._exact)[0]

    def discard_above(self, row: int) -> None:
        """Drop from the cache the tiles that lie wholly above this row of pixels."""
        self._cache = {tile: cached for tile, cached in self._cache.items() if tile.core.bottom > row}
        self._files = {bottom: file for bottom, file in self._files.items() if bottom > row}

    def _outputs(self, tile: Tile) -> np.ndarray:
        shape = (self._channels, *tile.core.shape)
        cached = self._cache.get(tile)
        if isinstance(cached, int):
            return self._files[tile.core.bottom].read_into(cached, np.empty(shape, np.float32))
        if cached is not None:
            return cached

        missing = self._no_data_mask(*tile.core.slices) if self._no_data_mask else None
        if missing is not None and missing.all():
            return np.broadcast_to(np.float32("nan"), shape)
        values = np.ascontiguousarray(self.compute(tile), np.float32)
        if missing is not None:
            values = np.where(missing, np.nan, values)
        self._store(tile, values)
        return values

    def _store(self, tile: Tile, values: np.ndarray) -> None:
        if not self._on_disk:
            self._cache[tile] = values
            return
        if tile.core.bottom not in self._files:
            self._files[tile.core.bottom] = DiskCache()
        self._cache[tile] = self._files[tile.core.bottom].append(values)


@final
class _Resampled:
    """A scene in which things look `scale` times as large as in the training images, brought to their pixel size."""

    def __init__(self, scene: "Scene", scale: float) -> None:
        self._scene = scene
        self.shape = tuple(max(1, round(length / scale)) for length in scene.shape)

    @property
    def moments(self) -> np.ndarray:
        return self._scene.moments

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        def read(box: Box) -> np.ndarray:
            return self._scene.window(*box.slices)

        return resized_window(read, self._scene.shape, self.shape, Box.of(rows, cols, self.shape))


@final
class _ResampledOutputs(TiledOutputs):
    """The network runs at the pixel size that it was trained on, and its outputs are resampled to the image's."""

    def __init__(
        self,
        network: Model,
        scene: "Scene",
        scale: float,
        no_data_mask: Callable[[slice, slice], np.ndarray | None] | None = None,
        on_disk: bool = False,
        exact: bool = True,
    ) -> None:
        super().__init__(network, scene, no_data_mask, on_disk, exact)
        self._at_trained_size = TiledOutputs(self._runner, _Resampled(scene, scale), on_disk=on_disk, exact=exact)
        side = math.ceil(_core_side(self._runner.layout) * min(scale, 1))  # bounds the memory at both sizes
        self.tiles = [Tile(cell, cell) for cell in Box(0, 0, *self.shape).cells(side)]

    def compute(self, tile: Tile) -> np.ndarray:
        outputs = self._at_trained_size
        return resized_window(outputs.read, outputs.shape, self.shape, tile.core)

    def discard_above(self, row: int) -> None:
        super().discard_above(row)
        ratio = self._at_trained_size.shape[0] / self.shape[0]
        filter_radius = math.ceil(ratio)
        self._at_trained_size.discard_above(int(row * ratio) - filter_radius)


def _outputs_at_scale(
    network: Model,
    scene: "Scene",
    scale: float,
    no_data_mask: Callable[[slice, slice], np.ndarray | None] | None = None,
    on_disk: bool = False,
    exact: bool = True,
) -> TiledOutputs:
    """The outputs at the scene's own size. Things in it look `scale` times as large as in training."""
    if scale == 1:
        return TiledOutputs(network, scene, no_data_mask, on_disk, exact)
    return _ResampledOutputs(network, scene, scale, no_data_mask, on_disk, exact)


def outputs_on(network: Model, scaled: Scaled, on_disk: bool, exact: bool) -> TiledOutputs:
    """The outputs on a new image, which are NaN where its pixels are missing."""
    return _outputs_at_scale(network, scaled, scaled.scale, scaled.no_data_mask, on_disk, exact)


def run_tiles(network: Model, scene: "Scene", scale: float = 1.0) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """The rows and columns of each tile's core, with its outputs shaped (1, channel, y, x)."""
    outputs = _outputs_at_scale(network, scene, scale, exact=False)
    for tile in outputs.tiles:
        outputs.discard_above(tile.core.top)
        yield *tile.core.slices, outputs.compute(tile)[None]


def fields_of(network: Model, scene: "Scene", scale: float = 1.0) -> np.ndarray:
    """The exact outputs on a whole scene, shaped (channel, y, x)."""
    return _outputs_at_scale(network, scene, scale).read(Box(0, 0, *scene.shape))
