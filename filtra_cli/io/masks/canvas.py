"""A result as large as its image, which is filled and read a window at a time."""

import zlib
from typing import NamedTuple, final

import numpy as np

from filtra_cli.io.disk_cache import DiskCache
from filtra_cli.io.images.box import WHOLE, Box
from filtra_cli.io.images.windows import strided

TILE = 512  # the side of the tiles in which a large result is kept and written


class _Patch(NamedTuple):
    """What one call of `paste` put into one tile, and where its compressed bytes are."""

    box: Box
    offset: int
    size: int


@final
class Canvas:
    """Values shaped (band, y, x), which start as zeros. If `on_disk`, they are kept compressed in a temporary file."""

    def __init__(self, bands: int, shape: tuple[int, ...], dtype: type, on_disk: bool) -> None:
        self.bands = bands
        self.shape = shape
        self.dtype = dtype
        self.on_disk = on_disk
        self._storage: np.ndarray | DiskCache = DiskCache() if on_disk else np.zeros((bands, *shape), dtype)
        self._patches_by_tile: dict[tuple[int, int], list[_Patch]] = {}

    def paste(self, box: Box, values: np.ndarray) -> None:
        """Write the nonzero values into a window. Zeros leave what is there."""
        if not isinstance(self._storage, DiskCache):
            np.copyto(self._storage[:, *box.slices], values, casting="unsafe", where=values != 0)
            return
        for cell in box.cells(TILE):
            cell_values: np.ndarray = values[..., *cell.within(box)].astype(self.dtype)
            if not cell_values.any():
                continue
            compressed = np.frombuffer(zlib.compress(cell_values.tobytes(), zlib.Z_BEST_SPEED), np.uint8)
            patch = _Patch(cell, self._storage.append(compressed), len(compressed))
            self._patches_by_tile.setdefault(_tile_of(cell), []).append(patch)

    def read(self, box: Box) -> np.ndarray:
        """A window, shaped (band, y, x). In memory, it is a view."""
        if not isinstance(self._storage, DiskCache):
            return self._storage[:, *box.slices]
        values: np.ndarray = np.zeros((self.bands, *box.shape), self.dtype)
        for cell in box.cells(TILE):
            for patch in self._patches_by_tile.get(_tile_of(cell), ()):
                overlap = patch.box.intersection(box)
                if overlap is not None:
                    pasted = self._load(self._storage, patch)[:, *overlap.within(patch.box)]
                    np.copyto(values[:, *overlap.within(box)], pasted, where=pasted != 0)
        return values

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        """Like `read`, for slices that may have steps."""
        return strided(self.read, rows, cols, self.shape)

    def _load(self, cache: DiskCache, patch: _Patch) -> np.ndarray:
        compressed = cache.read_into(patch.offset, np.empty(patch.size, np.uint8))
        return np.frombuffer(zlib.decompress(compressed.data), self.dtype).reshape(-1, *patch.box.shape)


def _tile_of(cell: Box) -> tuple[int, int]:
    return cell.top // TILE, cell.left // TILE
