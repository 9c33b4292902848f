"""Cutting large images into overlapping tiles and joining the results (overlap-save). For the CPU.

Images are (batch, y, x, channel). Each `cut` is the transpose of the matching `join`, which is what the
backward pass needs.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from torch import Tensor

from filtra_cli.nn.engines.geometry import Axis, Geometry
from filtra_cli.nn.engines.memory import allocate


class Strip(NamedTuple):
    """`tiles` tiles of `size` pixels, `step` apart from `start`, along an axis of `length` pixels."""

    length: int
    start: int
    step: int
    size: int
    tiles: int

    def spans(self) -> Iterator[tuple[int, slice, slice]]:
        """Each tile's number, and the part of it that lies in the image: as seen by the image, and by the tile."""
        for number in range(self.tiles):
            start = self.start + number * self.step
            low, high = max(start, 0), min(start + self.size, self.length)
            if low < high:
                yield number, slice(low, high), slice(low - start, high - start)


class Tiling(NamedTuple):
    rows: Strip
    cols: Strip

    def _pairs(self, images: Tensor, tiles: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for (i, y, tile_y), (j, x, tile_x) in product(self.rows.spans(), self.cols.spans()):
            yield images[:, y, x], tiles[:, i, j, tile_y, tile_x]

    def cut(self, images: Tensor) -> Tensor:
        rows, cols = self
        tiles = allocate(images, len(images), rows.tiles, cols.tiles, rows.size, cols.size, images.shape[-1])
        for axis, strip in enumerate(self, 1):
            whole = {number for number, _, span in strip.spans() if span == slice(0, strip.size)}
            for number in set(range(strip.tiles)) - whole:
                tiles.select(axis, number).zero_()
        for part, tile in self._pairs(images, tiles):
            tile.copy_(part)
        return tiles.flatten(0, 2)

    def join(self, tiles: Tensor) -> Tensor:
        rows, cols = self
        tiles = tiles.unflatten(0, (-1, rows.tiles, cols.tiles))
        images = allocate(tiles, len(tiles), rows.length, cols.length, tiles.shape[-1])
        if all(strip.start == 0 and strip.step == strip.size and strip.tiles * strip.size >= strip.length
               for strip in self):  # fmt: skip
            for part, tile in self._pairs(images, tiles):
                part.copy_(tile)
        else:
            for part, tile in self._pairs(images.zero_(), tiles):
                part.add_(tile)
        return images


def tilings(geometry: Geometry) -> tuple[Tiling, Tiling]:
    """How the input is cut, and how the output is."""

    def strips(axis: Axis, tile: Axis, count: int) -> tuple[Strip, Strip]:
        source = Strip(axis.length, -axis.padding, tile.outputs * axis.stride, tile.length, count)
        return source, Strip(axis.outputs, 0, tile.outputs, tile.outputs, count)

    rows, cols = map(strips, geometry, geometry.piece, geometry.pieces)
    return Tiling(rows[0], cols[0]), Tiling(rows[1], cols[1])
