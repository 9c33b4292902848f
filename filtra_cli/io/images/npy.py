"""One NumPy array, read without pickle."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from filtra_cli.io.images.raster import ImageFormat, Index, Raster, ReadOptions, Unreadable

# Mapping a whole large file fails where the address space is limited, as by a cluster's `ulimit -v`.
MAX_MAPPED_BYTES = 2**27


def _read_part(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, index: Index) -> np.ndarray:
    """`array[index]`, for the array in C order that starts at byte `offset`. Slices have no steps."""
    if math.prod(shape) * dtype.itemsize <= MAX_MAPPED_BYTES:
        return np.array(np.memmap(path, dtype, "r", offset, shape)[index])
    row_bytes = math.prod(shape[1:]) * dtype.itemsize
    if isinstance(index[0], int):
        return _read_part(path, offset + index[0] * row_bytes, shape[1:], dtype, index[1:])
    start, stop, _ = index[0].indices(shape[0])
    if row_bytes > MAX_MAPPED_BYTES:
        return np.stack([_read_part(path, offset, shape, dtype, (row, *index[1:])) for row in range(start, stop)])
    step = MAX_MAPPED_BYTES // row_bytes
    pieces = []
    for first_row in range(start, stop, step):
        piece_shape = (min(step, stop - first_row), *shape[1:])
        pieces.append(_read_part(path, offset + first_row * row_bytes, piece_shape, dtype, (slice(None), *index[1:])))
    return np.concatenate(pieces)


@contextmanager
def open_npy(path: Path, choice: ReadOptions) -> Iterator[Raster]:
    with path.open("rb") as file:
        version = npy_format.read_magic(file)
        read_header = npy_format.read_array_header_1_0 if version == (1, 0) else npy_format.read_array_header_2_0
        shape, fortran_order, dtype = read_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise Unreadable("holds Python objects. Save it as an array of numbers")
    if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise Unreadable(f"is shorter than its shape {shape} needs. Copy it again")

    def decode(index: Index) -> np.ndarray:
        if fortran_order:
            return _read_part(path, offset, shape[::-1], dtype, index[::-1]).T
        return _read_part(path, offset, shape, dtype, index)

    unnamed_axes = "?" * len(shape)
    yield Raster(unnamed_axes, shape, decode, windowed=True)


FORMAT = ImageFormat("npy", open_npy, signature=rb"\x93NUMPY", suffixes=(".npy",))
