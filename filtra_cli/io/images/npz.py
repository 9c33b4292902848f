"""Reading arrays out of `.npz` files a piece at a time, and never through pickle."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from filtra_cli.errors import InputError, first_line

PIECE_VALUES = 2**21  # read at once: a few megabytes


@contextmanager
def _open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is corrupt, or no .npz file: {first_line(error)}.") from error


def array_names(path: Path) -> list[str]:
    with _open_archive(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


class StoredArray:
    """One array of an `.npz` file. Only its header has been read."""

    def __init__(self, path: Path, name: str) -> None:
        self.path = path
        self.name = name
        with self._opened():  # reads and checks the header
            pass

    def __str__(self) -> str:
        return f"'{self.name}' in {self.path}"

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        """The array's file, positioned at its first value."""
        with _open_archive(self.path) as archive, archive.open(f"{self.name}.npy") as file:
            version = npy_format.read_magic(file)
            read_header = npy_format.read_array_header_1_0 if version == (1, 0) else npy_format.read_array_header_2_0
            self.shape, self.fortran_order, self.dtype = read_header(file)
            if self.dtype.hasobject:
                raise InputError(f"{self} holds Python objects. Save it as an array of numbers or strings.")
            if not self.shape or 0 in self.shape[1:]:
                raise InputError(f"{self} has the shape {self.shape}; expected one row for each image.")
            if math.prod(self.shape) * self.dtype.itemsize > archive.getinfo(file.name).file_size:
                raise InputError(f"{self} is shorter than its shape {self.shape} needs: the file is corrupt.")
            yield file

    def pieces(self) -> Iterator[np.ndarray]:
        """Consecutive rows, a few megabytes at a time. An array in Fortran order has to be read whole."""
        with self._opened() as file:
            if self.fortran_order:
                yield np.frombuffer(file.read(), self.dtype).reshape(self.shape, order="F")
                return
            row_values = math.prod(self.shape[1:])
            piece_rows = max(1, PIECE_VALUES // row_values)
            while data := file.read(piece_rows * row_values * self.dtype.itemsize):
                yield np.frombuffer(data, self.dtype).reshape(-1, *self.shape[1:])

    def rows(self) -> Iterator[np.ndarray]:
        for piece in self.pieces():
            yield from piece

    def row_name(self, number: int) -> str:
        return f"{self.path}:{self.name}[{number}]"

    def read(self) -> np.ndarray:
        """The whole array, which may have no rows."""
        no_rows = np.empty((0, *self.shape[1:]), self.dtype)
        return np.concatenate([*self.pieces(), no_rows])
