"""Images at their own resolution with their masks, on disk, read a window at a time."""

import zlib
from typing import Protocol

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.batches.store import Spill
from filtra_cli.data.pixels import fitting
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.data.readers.raster import WHOLE


class Scene(Protocol):
    """An image that may be too large to hold as floats."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def moments(self) -> np.ndarray:
        """Each channel's mean and variance over the whole image, shaped (2, channel)."""

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        """Float32 in [0, 1], shaped (channel, y, x)."""


class StoredScene:
    """On disk it is the moments, then the pixels with their channels last, then the class of each."""

    def __init__(self, spill: Spill, start: int, shape: tuple[int, int], spec: DataSpec) -> None:
        self.spill, self.start, self.shape, self.channels = spill, start, shape, spec.channels
        self.dtype: np.dtype = np.dtype(fitting.stored_type(spec))

    @property
    def moments(self) -> np.ndarray:
        return self.spill.read_into(self.start, np.empty((2, self.channels)))

    def _read(self, offset: int, depth: int, dtype: np.dtype, rows: slice, cols: slice) -> np.ndarray:
        (top, bottom, _), (left, right, _) = rows.indices(self.shape[0]), cols.indices(self.shape[1])
        start, step = self.start + 16 * self.channels + offset, depth * dtype.itemsize
        line = self.shape[1] * step
        if line <= 2**14 or right - left == self.shape[1]:  # one long read is cheaper than many short ones
            return self.spill.read_into(start + top * line, np.empty((bottom - top, self.shape[1], depth), dtype))[
                :, cols
            ]
        window = np.empty((bottom - top, right - left, depth), dtype)
        for number, row in enumerate(window, top):
            self.spill.read_into(start + number * line + left * step, row)
        return window

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return fitting.to_unit(self._read(0, self.channels, self.dtype, rows, cols)).numpy().transpose(2, 0, 1)

    def classes(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        before = self.shape[0] * self.shape[1] * self.channels * self.dtype.itemsize
        return self._read(before, 1, np.dtype(np.uint8), rows, cols)[..., 0]


class Scenes:
    """`checksum` covers all their pixels and classes."""

    def __init__(self, spec: DataSpec) -> None:
        self.spec, self.spill, self.checksum = spec, Spill(), 0
        self.starts, self.shapes = list[int](), list[tuple[int, int]]()

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, position: int) -> StoredScene:
        return StoredScene(self.spill, self.starts[position], self.shapes[position], self.spec)

    def _keep(self, array: np.ndarray) -> None:
        array = np.ascontiguousarray(array)
        self.checksum = zlib.crc32(array.data, self.checksum)
        self.spill.append(array)

    def append(self, scaled: Scaled, classes: np.ndarray) -> None:
        self.starts.append(self.spill.append(scaled.moments))
        self.shapes.append((scaled.shape[0], scaled.shape[1]))
        for rows in scaled.picture.strips():
            self._keep(fitting.stored_window(scaled, rows).transpose(1, 2, 0))
        self._keep(classes)
