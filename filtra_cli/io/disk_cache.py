"""Decoded images on disk, so that a data set may be larger than memory."""

import contextlib
import copy
import os
import tempfile
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np

from filtra_cli.errors import FiltraError


def cache_folder() -> Path:
    """Where downloads and decoded images go."""
    if chosen := os.environ.get("FILTRA_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "filtra"


def _close(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # closing tries a failed write again
        file.close()


class DiskCache:
    """A nameless temporary file in the cache folder, since the system's temporary folder is often memory itself.

    It is read, not mapped, so what the process holds does not grow with the data.
    """

    def __init__(self) -> None:
        try:
            self.folder = cache_folder()
            self.folder.mkdir(parents=True, exist_ok=True)
            self.file = tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
        except OSError:
            self.folder = Path(tempfile.gettempdir())
            self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.size, self._writing = 0, True
        weakref.finalize(self, _close, self.file)

    def append(self, array: np.ndarray) -> int:
        """Add an array's values in C order, and return where they start."""
        start = self.size
        try:
            if not self._writing:
                self.file.seek(start)
            self.size, self._writing = start + array.nbytes, True
            self.file.write(np.ascontiguousarray(array).data)
        except OSError as error:
            raise self._full(error) from error
        return start

    def read_into(self, start: int, array: np.ndarray) -> np.ndarray:
        try:
            self._writing = False
            self.file.seek(start)  # which writes out what is pending
        except OSError as error:
            raise self._full(error) from error
        self.file.readinto(array.data)
        return array

    def _full(self, error: OSError) -> FiltraError:
        return FiltraError(
            f"Cannot keep {self.size / 1e6:.0f} MB of decoded images in {self.folder}: {error.strerror}. "
            "Set FILTRA_CACHE to a roomier folder, or lower data.size."
        )


class DiskImages:
    """Rows of equal shape in a `DiskCache`, indexed like an array."""

    def __init__(self, count: int, shape: tuple[int, ...], dtype: type) -> None:
        self.shape, self.dtype, self.disk_cache, self.starts = shape, dtype, DiskCache(), np.zeros(count, np.int64)

    def __len__(self) -> int:
        return len(self.starts)

    def __setitem__(self, position: int, row: np.ndarray) -> None:
        self.starts[position] = self.disk_cache.append(row)

    def __getitem__(self, positions: np.ndarray) -> np.ndarray:
        batch: np.ndarray = np.empty((len(positions), *self.shape), self.dtype)
        for row, start in zip(batch, self.starts[positions].tolist(), strict=True):
            self.disk_cache.read_into(start, row)
        return batch

    def extended(self, rows: Iterable[np.ndarray]) -> "DiskImages":
        """Its own rows and then these, in the same file."""
        longer = copy.copy(self)
        longer.starts = np.append(self.starts, np.fromiter(map(self.disk_cache.append, rows), np.int64))
        return longer

    def select(self, positions: list[int]) -> "DiskImages":
        """Some of the rows, in the same file."""
        chosen = copy.copy(self)
        chosen.starts = self.starts[positions]
        return chosen
