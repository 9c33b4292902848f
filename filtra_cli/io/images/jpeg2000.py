"""JPEG 2000, of any depth and number of bands."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import Choice, Raster
from filtra_cli.io.images.tiff_tags import map_tags

_GEO_BOX = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")  # GeoJP2: a GeoTIFF of one pixel


def _opacity_band(boxes: bytes) -> int | None:
    """The band that the channel definition box gives the type 1, opacity."""
    start = boxes.find(b"cdef")
    count = int.from_bytes(boxes[start + 4 : start + 6]) if start >= 0 else 0
    entries = struct.iter_unpack(">3H", boxes[start + 6 : start + 6 + 6 * count])
    return next((band for band, kind, _ in entries if kind == 1), None)


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[Raster]:
    data = path.read_bytes()
    start = data.index(b"\xff\x4f\xff\x51")  # the code stream, which opens with its sizes
    right, bottom, left, top, *_, bands = struct.unpack_from(">8IH", data, start + 8)
    if (palette := data.find(b"pclr", 0, start)) >= 0:
        bands = data[palette + 6]
    shape = bottom - top, right - left, bands
    raster = Raster(
        "YXC", shape, lambda _: np.atleast_3d(imagecodecs.jpeg2k_decode(data)), alpha=_opacity_band(data[:start])
    )
    if (box := data.find(_GEO_BOX, 0, start)) >= 0 and not (choice.pixels_only and raster.alpha is not None):
        with tifffile.TiffFile(io.BytesIO(data[box + len(_GEO_BOX) : start])) as file:
            raster.geometry = Geometry(tags=map_tags(file.pages.first))
    yield raster
