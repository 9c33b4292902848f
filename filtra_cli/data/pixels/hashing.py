"""A hash of an image's content. It is the same under quarter turns and flips, and in any file type."""

import hashlib
from itertools import product
from typing import NamedTuple

import numpy as np

from filtra_cli.data.pixels.extents import Extent
from filtra_cli.io.images import ImageData

_CHUNK_VALUES = 2**21  # hashed at a time. The hash depends on it, since a chunk lists its values band by band


class _Orientation(NamedTuple):
    """One of the eight ways in which a rectangle can lie."""

    row_axis: int  # 2 transposes the image
    row_step: int
    column_step: int

    def view(self, array: np.ndarray) -> np.ndarray:
        return array.swapaxes(1, self.row_axis)[:, :: self.row_step, :: self.column_step]


_ORIENTATIONS = [_Orientation(*choice) for choice in product((1, 2), (1, -1), (1, -1))]


def content_hash(image: ImageData, extent: Extent) -> int:
    """63 bits of the SHA-1 of all pixels, in a canonical orientation and number type.

    The canonical orientation is the one in which a probe row sorts first, so as a rule only one is hashed in full.
    Checkpoints store these hashes, so every step here is part of their format.
    """
    bands = 1 if image.is_grey() else len(image.values)
    values = image.values[:bands]
    missing = image.missing() if extent.has_missing else None
    fits_bytes = extent.integers and not extent.has_missing and extent.low.min() >= 0 and extent.high.max() <= 255

    def encoded(orientation: _Orientation, rows: slice) -> bytes:
        chunk = orientation.view(values)[:, rows]
        if fits_bytes:
            return chunk.astype(np.uint8, copy=False).tobytes()
        if missing is not None:
            chunk = np.where(orientation.view(missing[:bands])[:, rows], np.inf, chunk)
        floats = chunk.astype(np.float64, order="C") + 0.0  # which makes 0.0 of -0.0
        return floats.astype("<f8", copy=False).tobytes()

    def probe(orientation: _Orientation) -> tuple[tuple[int, ...], bytes]:
        shape = orientation.view(values).shape
        row = shape[1] // 3
        return shape, encoded(orientation, slice(row, row + 1))

    def digest(orientation: _Orientation) -> bytes:
        shape = orientation.view(values).shape
        _, height, width = shape
        sha1 = hashlib.sha1(repr(shape).encode(), usedforsecurity=False)
        step = max(1, _CHUNK_VALUES // (bands * width))
        for start in range(0, height, step):
            sha1.update(encoded(orientation, slice(start, start + step)))
        return sha1.digest()

    probes = {orientation: probe(orientation) for orientation in _ORIENTATIONS}
    first_probe = min(probes.values())
    canonical = min(digest(orientation) for orientation in _ORIENTATIONS if probes[orientation] == first_probe)
    return int.from_bytes(canonical[:8]) >> 1  # it must fit an int64
