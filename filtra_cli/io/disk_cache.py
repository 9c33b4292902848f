"""Decoded images on disk, so that a data set may be larger than memory."""

import contextlib
import copy
import os
import tempfile
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import IO, final

import numpy as np

from filtra_cli.errors import FiltraError


def cache_folder() -> Path:
    """Where downloads and decoded images go."""
    if folder := os.environ.get("FILTRA_CACHE"):
        return Path(folder).expanduser()
    user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(user_cache) / "filtra"


def _close(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # closing tries a failed write again
        file.close()


@final
class DiskCache:
    """Arrays in an anonymous temporary file.

    The file is in the cache folder, since the system's temporary folder is often in memory. It is read and not
    memory-mapped, so the process's resident memory does not grow with the data.
    """

    def __init__(self) -> None:
        try:
            self.folder = cache_folder()
            self.folder.mkdir(parents=True, exist_ok=True)
            self.file = tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
        except OSError:
            self.folder = Path(tempfile.gettempdir())
            self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.size = 0
        self._at_end = True  # seeking flushes the buffer, so appending avoids it
        weakref.finalize(self, _close, self.file)

    def append(self, array: np.ndarray) -> int:
        """Add an array's values in C order, and return their offset in bytes."""
        start = self.size
        try:
            if not self._at_end:
                self.file.seek(start)
                self._at_end = True
            self.size += array.nbytes
            self.file.write(np.ascontiguousarray(array).data)
        except OSError as error:
            raise self._write_error(error) from error
        return start

    def read_into(self, start: int, array: np.ndarray) -> np.ndarray:
        """Fill `array` from the byte offset `start`, and return it."""
        try:
            self._at_end = False
            self.file.seek(start)  # which writes out what is pending
        except OSError as error:
            raise self._write_error(error) from error
        self.file.readinto(array.data)
        return array

    def _write_error(self, error: OSError) -> FiltraError:
        return FiltraError(
            f"Cannot keep {self.size / 1e6:.0f} MB of decoded images in {self.folder}: {error.strerror}. "
            "Set FILTRA_CACHE to a roomier folder, or lower data.size."
        )


@final
class DiskImages:
    """Rows of equal shape in a `DiskCache`, indexed like an array."""

    def __init__(self, count: int, shape: tuple[int, ...], dtype: type) -> None:
        self.shape = shape
        self.dtype = dtype
        self.disk_cache = DiskCache()
        self.starts = np.zeros(count, np.int64)  # each row's offset in bytes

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
        """A copy with these rows added. It shares the file."""
        new_starts = np.array([self.disk_cache.append(row) for row in rows], np.int64)
        longer = copy.copy(self)
        longer.starts = np.append(self.starts, new_starts)
        return longer

    def select(self, positions: list[int]) -> "DiskImages":
        """A copy with only these rows. It shares the file."""
        subset = copy.copy(self)
        subset.starts = self.starts[positions]
        return subset
