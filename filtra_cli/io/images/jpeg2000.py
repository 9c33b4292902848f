"""JPEG 2000 (ISO 15444-1), of any depth and number of bands."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import ImageFormat, Index, Raster, ReadOptions
from filtra_cli.io.images.tiff_tags import map_tags

_CODE_STREAM_START = b"\xff\x4f\xff\x51"  # the SOC and SIZ markers
_GEOJP2_UUID = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")  # its box holds a GeoTIFF of one pixel
_OPACITY_CHANNEL = 1


def _box_contents(boxes: bytes, name: bytes) -> bytes:
    """All that follows a box's name, or nothing if there is no such box."""
    return boxes.partition(name)[2]


def _alpha_band(boxes: bytes) -> int | None:
    """The band that the channel definition box declares as opacity."""
    definitions = _box_contents(boxes, b"cdef")
    count = int.from_bytes(definitions[:2])
    for band, channel_type, _ in struct.iter_unpack(">3H", definitions[2 : 2 + 6 * count]):
        if channel_type == _OPACITY_CHANNEL:
            return band
    return None


@contextmanager
def open_jpeg2000(path: Path, choice: ReadOptions) -> Iterator[Raster]:
    import imagecodecs

    data = path.read_bytes()
    stream_start = data.index(_CODE_STREAM_START)
    boxes = data[:stream_start]
    # The SIZ segment: after the markers, a length and capabilities, come the image area, the tiling and the bands.
    right, bottom, left, top, *_, bands = struct.unpack_from(">8IH", data, stream_start + 8)
    palette = _box_contents(boxes, b"pclr")
    if palette:
        bands = palette[2]  # its number of columns

    def decode(index: Index) -> np.ndarray:
        return np.atleast_3d(imagecodecs.jpeg2k_decode(data))

    raster = Raster("YXC", (bottom - top, right - left, bands), decode, alpha=_alpha_band(boxes))
    geotiff = _box_contents(boxes, _GEOJP2_UUID)
    # On a map, alpha would become a no-data mask, where older runs composite over white.
    must_composite = choice.pixels_only and raster.alpha is not None
    if geotiff and not must_composite:
        with tifffile.TiffFile(io.BytesIO(geotiff)) as file:
            raster.geometry = Geometry(tags=map_tags(file.pages.first))
    yield raster


FORMAT = ImageFormat(
    "jpeg2000", open_jpeg2000, signature=rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", suffixes=(".jp2",), world_file=True
)
