"""PNG with 16 bits in each of several bands, of which Pillow keeps only 8."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import imagecodecs

from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.pillow import open_image, orientation_of, pixel_size
from filtra_cli.io.images.raster import Choice, Raster


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[Raster]:
    with open_image(path) as image:
        data = path.read_bytes()
        bands = {2: 3 + image.has_transparency_data, 4: 2, 6: 4}[data[25]]
        shape, alpha = (image.height, image.width, bands), None if bands == 3 else bands - 1
        raster = Raster(
            "YXC", shape, lambda _: imagecodecs.png_decode(data), alpha=alpha, orientation=orientation_of(image)
        )
        raster.geometry = Geometry(pixel_size(image, raster.turned))
        yield raster
