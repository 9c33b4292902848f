"""Decoded images on disk, so that a data set may be larger than memory."""

import contextlib
import math
import os
import tempfile
import weakref
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from filtra_cli.errors import FiltraError


def cache_folder() -> Path:
    """Where downloads and decoded images go."""
    if chosen := os.environ.get("FILTRA_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "filtra"


class DiskImages:
    """Rows of equal shape in a nameless temporary file, indexed like an array.

    The file sits in the cache folder, since the system's temporary folder is often memory itself. It is
    read, not mapped, so what the process holds does not grow with the data.
    """

    def __init__(self, count: int, shape: tuple[int, ...], rows: Iterable[tuple[int, np.ndarray]]) -> None:
        self.count, self.shape, self.row_bytes = count, shape, 2 * math.prod(shape)
        try:
            folder = cache_folder()
            folder.mkdir(parents=True, exist_ok=True)
            self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        except OSError:
            folder = Path(tempfile.gettempdir())
            self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        try:
            for position, row in rows:
                self.file.seek(position * self.row_bytes)
                self.file.write(row.tobytes())
            self.file.flush()
        except OSError as error:
            with contextlib.suppress(OSError):  # closing tries the failed write again
                self.file.close()
            raise FiltraError(
                f"Cannot keep {count * self.row_bytes / 1e6:.0f} MB of decoded images in {folder}: {error.strerror}. "
                "Set FILTRA_CACHE to a roomier folder, or lower data.size."
            ) from error

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, positions: np.ndarray) -> np.ndarray:
        batch = np.empty((len(positions), *self.shape), np.uint16)
        for row, position in zip(batch, positions.tolist(), strict=True):
            self.file.seek(position * self.row_bytes)
            self.file.readinto(row)
        return batch


Images = np.ndarray | DiskImages
