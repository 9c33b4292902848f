"""Decoding only the tiles or strips of a TIFF page that a window needs."""

import math
import os
from collections import OrderedDict
from typing import Any

import numpy as np

from filtra_cli.io.images.raster import Box

_KEPT_BYTES = 2**26  # of decoded tiles, and the most that one tile or strip may hold
_KEPT_ROWS, _MOST_BYTES = 1400, 2**29  # strips are kept until the windows beside this one have been read


class _Recent(OrderedDict[tuple[object, ...], np.ndarray]):
    size = 0

    def keep(self, key: tuple[object, ...], values: np.ndarray, room: int) -> None:
        self[key], self.size = values, self.size + values.nbytes
        while self.size > room and len(self) > 1:
            self.size -= self.popitem(last=False)[1].nbytes


_recent = _Recent()


def has_windows(page: Any) -> bool:
    small = math.prod(page.chunks) * (page.bitspersample / 8) <= _KEPT_BYTES
    return page.dtype is not None and page.imagedepth == 1 and (small or page.is_final)


def _segment(page: Any, number: int, version: tuple[object, ...], room: int) -> np.ndarray | None:
    """Shaped (y, x, sample). A sparse file leaves empty ones out."""
    key, handle = (*version, page.dataoffsets[number]), page.parent.filehandle
    if not (page.databytecounts[number] and page.dataoffsets[number]):
        return None
    if key not in _recent:
        tables = {"jpegtables": page.jpegtables, "jpegheader": page.keyframe.jpegheader}
        decode = page.keyframe.decode  # before seeking, since these may read the file too
        handle.seek(page.dataoffsets[number])
        _recent.keep(key, decode(handle.read(page.databytecounts[number]), number, **tables)[0][0], room)
    _recent.move_to_end(key)
    return _recent[key]


def window_of(page: Any, box: Box) -> np.ndarray:
    """With the page's own axes."""
    first, path = page.keyframe, page.parent.filehandle.path
    planes, _, height, width, samples = first.shaped
    if first.is_final:
        stored = np.memmap(
            path, first.dtype.newbyteorder(page.parent.byteorder), "r", page.dataoffsets[0], first.shaped
        )
        values = np.array(stored[(slice(None), 0, *box.slices)])
    else:
        values = np.full((planes, *box.shape, samples), first.nodata, first.dtype)
        down, across = (
            (first.tilelength, first.tilewidth) if first.is_tiled else (min(height, first.rowsperstrip), width)
        )
        rows, cols, status = -(-height // down), -(-width // across), os.stat(path)
        line = 0 if first.is_tiled else first.nbytes // height
        version, room = (path, status.st_ino, status.st_mtime_ns), min(_MOST_BYTES, max(_KEPT_BYTES, _KEPT_ROWS * line))
        for plane, row, col in np.ndindex(
            planes, -(-box.bottom // down) - box.top // down, -(-box.right // across) - box.left // across
        ):
            row, col = row + box.top // down, col + box.left // across
            held = Box(row * down, col * across, (row + 1) * down, (col + 1) * across)
            segment, part = _segment(page, (plane * rows + row) * cols + col, version, room), held.shared(box)
            if segment is not None and part is not None:
                values[plane][part.within(box)] = segment[part.within(held)]
    lengths = dict(zip("YX", box.shape, strict=True))
    return values.reshape([lengths.get(axis, n) for axis, n in zip(first.axes, first.shape, strict=True)])
