"""Images at their own resolution with their masks, on disk, read a window at a time."""

import zlib
from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch

from filtra_cli.config.datasets import IGNORED, DataSpec
from filtra_cli.data.pixels import fitting
from filtra_cli.data.pixels.moments import pooled
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.io.disk_cache import DiskCache
from filtra_cli.io.images.raster import WHOLE
from filtra_cli.symmetry.planar import turn

_POOLS, _POOL, _CROPS = 4, 32, 48  # pools in an epoch, areas in a pool, and crops from an area


class Scene(Protocol):
    """An image that may be too large to hold as floats."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def moments(self) -> np.ndarray:
        """Each channel's mean and variance over the whole image, shaped (2, channel)."""

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        """Float32 in [0, 1], shaped (channel, y, x)."""


class LabelledScene(Scene, Protocol):
    table: np.ndarray | None

    def classes(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray: ...


class StoredScene:
    """On disk it is the moments, then the pixels with their channels last, then the class of each.

    Where there is a `table` of objects, a pixel has a 32-bit code in place of its class. `spots` has the row and
    column of some pixels that are worth a crop.
    """

    spots = np.empty((0, 2), np.int32)

    def __init__(
        self, disk_cache: DiskCache, start: int, shape: tuple[int, int], spec: DataSpec, table: np.ndarray | None = None
    ) -> None:
        self.disk_cache, self.start, self.shape, self.channels, self.table = (
            disk_cache,
            start,
            shape,
            spec.channels,
            table,
        )
        self.dtype: np.dtype = np.dtype(fitting.stored_type(spec))

    @property
    def moments(self) -> np.ndarray:
        return self.disk_cache.read_into(self.start, np.empty((2, self.channels)))

    def _read(self, offset: int, depth: int, dtype: np.dtype, rows: slice, cols: slice) -> np.ndarray:
        (top, bottom, _), (left, right, _) = rows.indices(self.shape[0]), cols.indices(self.shape[1])
        start, step = self.start + 16 * self.channels + offset, depth * dtype.itemsize
        line = self.shape[1] * step
        if line <= 2**14 or right - left == self.shape[1]:  # one long read is cheaper than many short ones
            return self.disk_cache.read_into(start + top * line, np.empty((bottom - top, self.shape[1], depth), dtype))[
                :, cols
            ]
        window = np.empty((bottom - top, right - left, depth), dtype)
        for number, row in enumerate(window, top):
            self.disk_cache.read_into(start + number * line + left * step, row)
        return window

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return fitting.to_unit(self._read(0, self.channels, self.dtype, rows, cols)).numpy().transpose(2, 0, 1)

    def classes(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        before = self.shape[0] * self.shape[1] * self.channels * self.dtype.itemsize
        return self._read(before, 1, np.dtype(np.uint8 if self.table is None else np.int32), rows, cols)[..., 0]


class RotatedScene:
    """A scene turned about its centre, in memory. What the turn brings into the frame is ignored."""

    def __init__(self, scene: LabelledScene, degrees: float) -> None:
        classes = torch.from_numpy(scene.classes() + np.float64(1))[None, None]
        self._classes = (turn(classes, degrees, mode="nearest")[0, 0].long() - 1).numpy()
        self._classes[self._classes < 0] = IGNORED
        mean = scene.moments[0].astype(np.float32)[:, None, None]
        self._image = turn(torch.from_numpy(scene.window() - mean)[None], degrees)[0].numpy() + mean
        self.shape, self.moments, self.table = self._classes.shape, scene.moments, scene.table

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return self._image[:, rows, cols]

    def classes(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return self._classes[rows, cols]


def _spots(classes: np.ndarray, objects: bool) -> np.ndarray:
    """A pixel of each object; or one in 256 of those that have a class but the first."""
    if objects:
        pixels = np.flatnonzero(classes > IGNORED)
        order = np.argsort(numbers := classes.ravel()[pixels] >> 8, kind="stable")
        _, starts, counts = np.unique(numbers[order], return_index=True, return_counts=True)
        return np.stack(np.divmod(pixels[order[starts + counts // 2]], classes.shape[1]), 1).astype(np.int32)
    coarse = classes[::4, ::4]
    return 4 * np.argwhere((coarse > 0) & (coarse != IGNORED))[::16].astype(np.int32)


class Scenes:
    """`checksum` covers all their pixels and classes."""

    def __init__(self, spec: DataSpec) -> None:
        self.spec, self.disk_cache, self.checksum = spec, DiskCache(), 0
        self.starts, self.shapes = list[int](), list[tuple[int, int]]()
        self.tables, self.spots = list[np.ndarray | None](), list[np.ndarray]()

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, position: int) -> StoredScene:
        scene = StoredScene(
            self.disk_cache, self.starts[position], self.shapes[position], self.spec, self.tables[position]
        )
        scene.spots = self.spots[position]
        return scene

    def epoch(self, side: int, focus: float, generator: np.random.RandomState) -> np.ndarray:
        """The image of each crop of that side: as many as would cover them, a share `focus` of them by the spots."""
        counts = np.array([-(-height * width // side**2) for height, width in self.shapes])
        if (spots := np.array([*map(len, self.spots)])).any():
            counts = np.ceil((1 - focus) * counts + focus * counts.sum() * spots / spots.sum()).astype(int)
        return generator.permutation(np.repeat(np.arange(len(self), dtype=np.int32), counts))

    def moments(self) -> np.ndarray:
        return pooled((1, self[position].moments) for position in range(len(self)))

    def _keep(self, array: np.ndarray) -> None:
        array = np.ascontiguousarray(array)
        self.checksum = zlib.crc32(array.data, self.checksum)
        self.disk_cache.append(array)

    def append(self, scaled: Scaled, classes: np.ndarray, table: np.ndarray | None = None) -> None:
        self.tables.append(table)
        self.spots.append(_spots(classes, table is not None))
        self.starts.append(self.disk_cache.append(scaled.moments))
        self.shapes.append((scaled.shape[0], scaled.shape[1]))
        for rows in scaled.image.strips():
            self._keep(fitting.stored_window(scaled, rows).transpose(1, 2, 0))
        self._keep(classes)
        if table is not None:
            self.checksum = zlib.crc32(table.tobytes(), self.checksum)


class LazyScenes(Scenes):
    """Areas that are read from their files when they are needed, of which only the latest are kept.

    `marked` are those that are known to hold labels, and `store` appends one to some `Scenes`.
    """

    def __init__(
        self,
        spec: DataSpec,
        shapes: list[tuple[int, int]],
        marked: list[int],
        checksum: int,
        store: Callable[[Scenes, int], object],
    ) -> None:
        self.spec, self.shapes, self.marked, self.checksum, self._store = spec, shapes, marked, checksum, store
        self._kept: dict[int, StoredScene] = {}

    def __getitem__(self, position: int) -> StoredScene:
        if (scene := self._kept.pop(position, None)) is None:
            self._store(one := Scenes(self.spec), position)
            scene = one[0]
        self._kept[position] = scene
        if len(self._kept) > 2 * _POOL:
            del self._kept[next(iter(self._kept))]
        return scene

    def epoch(self, side: int, focus: float, generator: np.random.RandomState) -> np.ndarray:
        """Pools of areas, half of them marked. A pool gives all its crops before the next is read."""
        halves = [generator.choice(among, (_POOLS, _POOL // 2)) for among in (len(self), self.marked or len(self))]
        return np.concatenate([generator.permutation(pool.repeat(_CROPS)) for pool in np.hstack(halves)])

    def moments(self) -> np.ndarray:
        return pooled((1, self[position].moments) for position in range(0, len(self), -(-len(self) // _POOL)))
