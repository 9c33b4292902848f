"""PNG with 16 bits in each of several bands, of which Pillow keeps only 8."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.pillow import exif_orientation, open_image, upright_pixel_size
from filtra_cli.io.images.raster import ImageFormat, Raster, ReadOptions

_COLOUR_TYPE_OFFSET = 25
_BANDS_BY_COLOUR_TYPE = {2: 3, 4: 2, 6: 4}  # RGB, grey with alpha, RGBA


@contextmanager
def open_png16(path: Path, choice: ReadOptions) -> Iterator[Raster]:
    import imagecodecs

    with open_image(path) as image:
        data = path.read_bytes()
        bands = _BANDS_BY_COLOUR_TYPE[data[_COLOUR_TYPE_OFFSET]]
        if bands == 3 and image.has_transparency_data:  # a transparent colour is decoded as alpha
            bands = 4
        raster = Raster("YXC", (image.height, image.width, bands), lambda _: imagecodecs.png_decode(data))
        if bands != 3:
            raster.alpha = bands - 1
        raster.orientation = exif_orientation(image)
        raster.geometry = Geometry(upright_pixel_size(image, raster.applied_orientation), from_dpi=True)
        yield raster


# The signature ends with the bit depth, 16, and the colour type.
FORMAT = ImageFormat("png16", open_png16, signature=rb"\x89PNG.{20}\x10[\x02\x04\x06]", world_file=True)
