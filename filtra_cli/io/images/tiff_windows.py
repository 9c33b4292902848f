"""Decoding only the segments of a TIFF page, its tiles or strips, that a window needs."""

import math
import os
from collections import OrderedDict
from itertools import product
from typing import Any, final

import numpy as np
from tifffile import COMPRESSION

from filtra_cli.io.images.box import Box

FAX_COMPRESSIONS = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4)
_CACHE_BYTES = 2**26  # of decoded tiles, and the most that one segment may hold
# A strip is as wide as the image, so enough of them are kept to serve the windows beside this one.
_CACHED_STRIP_ROWS = 1400
_MAX_CACHE_BYTES = 2**29


@final
class _SegmentCache:
    """Decoded segments. The least recently used go first."""

    def __init__(self) -> None:
        self._segments: OrderedDict[object, np.ndarray] = OrderedDict()
        self._bytes = 0

    def get(self, key: object) -> np.ndarray | None:
        if key not in self._segments:
            return None
        self._segments.move_to_end(key)
        return self._segments[key]

    def add(self, key: object, segment: np.ndarray, capacity_bytes: int) -> None:
        self._segments[key] = segment
        self._bytes += segment.nbytes
        while self._bytes > capacity_bytes and len(self._segments) > 1:
            _, oldest = self._segments.popitem(last=False)
            self._bytes -= oldest.nbytes


_cache = _SegmentCache()


def supports_windows(page: Any) -> bool:
    """Whether a window can be read without decoding much more than itself."""
    if page.compression in FAX_COMPRESSIONS or page.dtype is None or page.imagedepth != 1:
        return False
    segment_bytes = math.prod(page.chunks) * page.bitspersample / 8
    return segment_bytes <= _CACHE_BYTES or page.is_final  # "final" pages need no decoding, and are memory-mapped


def _cache_capacity(keyframe: Any) -> int:
    if keyframe.is_tiled:
        return _CACHE_BYTES
    row_bytes = keyframe.nbytes // keyframe.imagelength
    return min(_MAX_CACHE_BYTES, max(_CACHE_BYTES, _CACHED_STRIP_ROWS * row_bytes))


def _read_segment(page: Any, number: int, file_version: object) -> np.ndarray | None:
    """Shaped (y, x, sample), or None for an empty segment that a sparse file leaves out."""
    offset = page.dataoffsets[number]
    size = page.databytecounts[number]
    if not offset or not size:
        return None
    segment = _cache.get((file_version, offset))
    if segment is None:
        # These attributes may read the file too, so get them before seeking.
        jpeg_options = {"jpegtables": page.jpegtables, "jpegheader": page.keyframe.jpegheader}
        decode = page.keyframe.decode
        file = page.parent.filehandle
        file.seek(offset)
        volume, *_ = decode(file.read(size), number, **jpeg_options)
        segment = volume[0]
        _cache.add((file_version, offset), segment, _cache_capacity(page.keyframe))
    return segment


def _map_window(page: Any, box: Box) -> np.ndarray:
    """A window of an uncompressed page, shaped (separate sample, y, x, interleaved sample)."""
    dtype = page.keyframe.dtype.newbyteorder(page.parent.byteorder)
    stored = np.memmap(page.parent.filehandle.path, dtype, "r", page.dataoffsets[0], page.keyframe.shaped)
    rows, cols = box.slices
    return np.array(stored[:, 0, rows, cols])


def _decode_window(page: Any, box: Box) -> np.ndarray:
    """A window from its segments, shaped (separate sample, y, x, interleaved sample)."""
    keyframe = page.keyframe
    separate_samples, _depth, height, width, interleaved_samples = keyframe.shaped
    if keyframe.is_tiled:
        segment_height = keyframe.tilelength
        segment_width = keyframe.tilewidth
    else:
        segment_height = min(height, keyframe.rowsperstrip)
        segment_width = width
    grid_rows = math.ceil(height / segment_height)
    grid_cols = math.ceil(width / segment_width)
    needed_rows = range(box.top // segment_height, math.ceil(box.bottom / segment_height))
    needed_cols = range(box.left // segment_width, math.ceil(box.right / segment_width))
    path = page.parent.filehandle.path
    status = os.stat(path)
    file_version = (path, status.st_ino, status.st_mtime_ns)

    window = np.full((separate_samples, *box.shape, interleaved_samples), keyframe.nodata, keyframe.dtype)
    for sample, row, col in product(range(separate_samples), needed_rows, needed_cols):
        segment = _read_segment(page, (sample * grid_rows + row) * grid_cols + col, file_version)
        top = row * segment_height
        left = col * segment_width
        segment_box = Box(top, left, top + segment_height, left + segment_width)
        overlap = segment_box.intersection(box)
        if segment is not None and overlap is not None:
            window[sample][overlap.within(box)] = segment[overlap.within(segment_box)]
    return window


def read_page_window(page: Any, box: Box) -> np.ndarray:
    """A window of a page, with the page's own axes."""
    keyframe = page.keyframe
    window = _map_window(page, box) if keyframe.is_final else _decode_window(page, box)
    lengths = dict(zip(keyframe.axes, keyframe.shape, strict=True))
    lengths["Y"], lengths["X"] = box.shape
    return window.reshape([lengths[axis] for axis in keyframe.axes])
