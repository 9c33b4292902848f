"""A result as large as its image, which is filled and read a window at a time."""

import zlib

import numpy as np

from filtra_cli.io.disk_cache import DiskCache
from filtra_cli.io.images.raster import WHOLE, Box
from filtra_cli.io.images.windows import strided

TILE = 512


class Canvas:
    """Values shaped (band, y, x), which start as zeros. If `on_disk`, they are kept compressed in a temporary file."""

    def __init__(self, bands: int, shape: tuple[int, ...], dtype: type, on_disk: bool) -> None:
        self.bands, self.shape, self.dtype, self.on_disk = bands, shape, dtype, on_disk
        self._values: np.ndarray | DiskCache = DiskCache() if on_disk else np.zeros((bands, *shape), dtype)
        self._pieces: dict[tuple[int, int], list[tuple[Box, int, int]]] = {}

    def paste(self, box: Box, values: np.ndarray) -> None:
        """A zero covers nothing."""
        if not isinstance(self._values, DiskCache):
            np.copyto(self._values[(WHOLE, *box.slices)], values, "unsafe", values != 0)
            return
        for part in box.cells(TILE):
            piece: np.ndarray = values[(..., *part.within(box))].astype(self.dtype)
            if piece.any():
                packed = np.frombuffer(zlib.compress(piece.tobytes(), 1), np.uint8)
                place = part, self._values.append(packed), len(packed)
                self._pieces.setdefault((part.top // TILE, part.left // TILE), []).append(place)

    def read(self, box: Box) -> np.ndarray:
        if not isinstance(self._values, DiskCache):
            return self._values[(WHOLE, *box.slices)]
        values: np.ndarray = np.zeros((self.bands, *box.shape), self.dtype)
        for cell in box.cells(TILE):
            for held, start, size in self._pieces.get((cell.top // TILE, cell.left // TILE), ()):
                if part := held.shared(box):
                    packed = self._values.read_into(start, np.empty(size, np.uint8))
                    piece: np.ndarray = np.frombuffer(zlib.decompress(packed.data), self.dtype).reshape(-1, *held.shape)
                    piece = piece[(WHOLE, *part.within(held))]
                    np.copyto(values[(WHOLE, *part.within(box))], piece, where=piece != 0)
        return values

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return strided(self.read, rows, cols, self.shape)
