"""Binary PGM and PPM. Pillow would rescale those of more than 8 bits."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from filtra_cli.io.images import pillow
from filtra_cli.io.images.raster import Choice, Raster

_HEADER = re.compile(rb"P([56])" + rb"(?:\s|#[^\n]*\n)+([0-9]+)" * 3 + rb"\s")


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[Raster]:
    with path.open("rb") as file:
        header = _HEADER.match(file.read(2**16))
    if header is None or int(header[4]) < 256:
        with pillow.opened(path, choice) as raster:
            yield raster
        return
    shape = int(header[3]), int(header[2]), 1 if header[1] == b"5" else 3
    yield Raster("YXC", shape, lambda _: np.array(np.memmap(path, ">u2", "r", header.end(), shape)))
