"""Binary PGM and PPM. Pillow would rescale those of more than 8 bits."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from filtra_cli.io.images.pillow import open_with_pillow
from filtra_cli.io.images.raster import ImageFormat, Index, Raster, ReadOptions

_NUMBER = rb"(?:\s|#[^\n]*\n)+([0-9]+)"  # after white space or comments
_HEADER = re.compile(rb"P([56])" + _NUMBER + _NUMBER + _NUMBER + rb"\s")  # type, width, height, largest value
_MAX_HEADER_BYTES = 2**16
_PGM = 5


@contextmanager
def open_netpbm(path: Path, choice: ReadOptions) -> Iterator[Raster]:
    with path.open("rb") as file:
        header = _HEADER.match(file.read(_MAX_HEADER_BYTES))
    if header is None or int(header[4]) <= 255:
        with open_with_pillow(path, choice) as raster:
            yield raster
        return
    file_type, width, height, _ = map(int, header.groups())
    shape = (height, width, 1 if file_type == _PGM else 3)

    def decode(index: Index) -> np.ndarray:
        return np.array(np.memmap(path, ">u2", "r", offset=header.end(), shape=shape))

    yield Raster("YXC", shape, decode)


FORMAT = ImageFormat("netpbm", open_netpbm, signature=rb"P[56]\s+(#|[0-9]+\s+[0-9])", suffixes=(".ppm", ".pgm"))
