"""One NumPy array, read without pickle."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from filtra_cli.io.images.raster import Choice, ImageFormat, Raster


@contextmanager
def open_npy(path: Path, choice: Choice) -> Iterator[Raster]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    unnamed_axes = "?" * array.ndim
    yield Raster(unnamed_axes, array.shape, lambda index: np.array(array[index]), windowed=True)


FORMAT = ImageFormat("npy", open_npy, signature=rb"\x93NUMPY", suffixes=(".npy",))
