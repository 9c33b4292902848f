"""One NumPy array, read without pickle."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from filtra_cli.io.images.raster import Choice, Raster


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[Raster]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    yield Raster("?" * array.ndim, array.shape, lambda index: np.array(array[index]), windowed=True)
