"""Scenes: images at their own resolution with their masks, kept on disk and read a window at a time."""

import math
import zlib
from collections.abc import Callable
from typing import NamedTuple, Protocol, final

import numpy as np
import torch

from filtra_cli.config.datasets import IGNORED, DataSpec
from filtra_cli.data.pixels import fitting
from filtra_cli.data.pixels.moments import pooled
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.io.disk_cache import DiskCache
from filtra_cli.io.images.raster import WHOLE
from filtra_cli.symmetry.inputs import InputFields
from filtra_cli.symmetry.planar import rotate

_SHORT_ROW_BYTES = 2**14  # up to which one read of whole rows is cheaper than a read for each row of a window
_OBJECT_NUMBER_SHIFT = 8  # a pixel's code holds its object's number above the lowest byte
_SPOT_GRID = 4  # spots of classes are sought in every fourth row and column,
_SPOT_STEP = 16  # and every sixteenth is kept: one in 256 pixels

# Decoding an area costs more than a crop, so an epoch of `LazyScenes` takes many crops from a few areas at a time.
_BUFFERS_PER_EPOCH = 4
_AREAS_PER_BUFFER = 32
_CROPS_PER_AREA = 48


class Scene(Protocol):
    """An image that may be too large to hold as floats."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Its height and width."""

    @property
    def moments(self) -> np.ndarray:
        """Each channel's mean and variance over the whole image, shaped (2, channel)."""

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        """Float32 in [0, 1], shaped (channel, y, x)."""


class LabelledScene(Scene, Protocol):
    """A scene with its mask.

    Attributes:
        table: A row for each object, or `None` if the mask holds only classes.
        scale: How many times as large things look as in the training images.
    """

    table: np.ndarray | None
    scale: float

    def classes(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        """Each pixel's class, shaped (y, x); or with a `table`, its 32-bit object code."""


class TrainingScene(LabelledScene, Protocol):
    """A scene to cut crops from. `spots` has the row and column of some pixels that are worth a crop."""

    channels: int
    spots: np.ndarray


class _Layout(NamedTuple):
    """How a scene is stored. From `start` on lie its moments, its pixels (channels last) and its mask."""

    start: int
    pixel_type: type
    scale: float


@final
class StoredScene:
    """A `TrainingScene` in a disk cache."""

    def __init__(
        self,
        disk_cache: DiskCache,
        layout: _Layout,
        shape: tuple[int, int],
        spec: DataSpec,
        table: np.ndarray | None,
        spots: np.ndarray,
    ) -> None:
        self.shape = shape
        self.channels = spec.channels
        self.table = table
        self.spots = spots
        self.scale = layout.scale
        self._disk_cache = disk_cache
        self._pixel_type: np.dtype = np.dtype(layout.pixel_type)
        self._moments_start = layout.start
        self._pixels_start = layout.start + 2 * spec.channels * np.dtype(np.float64).itemsize
        self._mask_start = self._pixels_start + math.prod(shape) * spec.channels * self._pixel_type.itemsize

    @property
    def moments(self) -> np.ndarray:
        return self._disk_cache.read_into(self._moments_start, np.empty((2, self.channels)))

    def _read(self, start: int, depth: int, dtype: np.dtype, rows: slice, cols: slice) -> np.ndarray:
        """A window of the array shaped (y, x, depth) that lies at `start`."""
        height, width = self.shape
        top, bottom, _ = rows.indices(height)
        left, right, _ = cols.indices(width)
        pixel_bytes = depth * dtype.itemsize
        row_bytes = width * pixel_bytes
        if row_bytes <= _SHORT_ROW_BYTES or right - left == width:
            whole_rows = np.empty((bottom - top, width, depth), dtype)
            return self._disk_cache.read_into(start + top * row_bytes, whole_rows)[:, cols]
        window = np.empty((bottom - top, right - left, depth), dtype)
        for y, row in enumerate(window, top):
            self._disk_cache.read_into(start + y * row_bytes + left * pixel_bytes, row)
        return window

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        stored = self._read(self._pixels_start, self.channels, self._pixel_type, rows, cols)
        return fitting.to_unit(stored).numpy().transpose(2, 0, 1)

    def classes(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        dtype = np.dtype(np.uint8 if self.table is None else np.int32)
        return self._read(self._mask_start, 1, dtype, rows, cols)[..., 0]


@final
class RotatedScene:
    """A `LabelledScene` rotated about its centre, in memory. The corners get the mean colour, and are ignored."""

    def __init__(self, scene: LabelledScene, degrees: float, inputs: InputFields | None = None) -> None:
        self.moments = scene.moments
        self.table = scene.table
        self.scale = scene.scale

        # The rotation pads with zeros, so the classes count from 1 while it runs.
        classes_from_1 = torch.from_numpy(scene.classes() + np.float64(1))[None, None]
        self._classes = (rotate(classes_from_1, degrees, mode="nearest")[0, 0].long() - 1).numpy()
        self._classes[self._classes < 0] = IGNORED
        self.shape = self._classes.shape

        mean = self.moments[0].astype(np.float32)[:, None, None]
        centred = torch.from_numpy(scene.window() - mean)[None]
        self._image = rotate(centred, degrees)[0].numpy() + mean
        if inputs is not None:
            self._image = inputs.mix(self._image, degrees)

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return self._image[:, rows, cols]

    def classes(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return self._classes[rows, cols]


def _object_spots(codes: np.ndarray) -> np.ndarray:
    """The row and column of each object's middle pixel in reading order, shaped (object, 2)."""
    pixels = np.flatnonzero(codes > IGNORED)
    objects = codes.ravel()[pixels] >> _OBJECT_NUMBER_SHIFT
    by_object = np.argsort(objects, kind="stable")
    _, starts, areas = np.unique(objects[by_object], return_index=True, return_counts=True)
    middle_pixels = pixels[by_object[starts + areas // 2]]
    return np.stack(np.divmod(middle_pixels, codes.shape[1]), 1).astype(np.int32)


def _class_spots(classes: np.ndarray) -> np.ndarray:
    """The row and column of a regular sample of the foreground pixels, shaped (spot, 2)."""
    coarse = classes[::_SPOT_GRID, ::_SPOT_GRID]
    foreground = (coarse > 0) & (coarse != IGNORED)
    return _SPOT_GRID * np.argwhere(foreground)[::_SPOT_STEP].astype(np.int32)


class Scenes:
    """A list of scenes in one disk cache. `checksum` is a CRC-32 of all their pixels and labels."""

    def __init__(self, spec: DataSpec) -> None:
        self.spec = spec
        self.checksum = 0
        self.shapes: list[tuple[int, int]] = []
        self.tables: list[np.ndarray | None] = []
        self.spots: list[np.ndarray] = []
        self._disk_cache = DiskCache()
        self._layouts: list[_Layout] = []

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, position: int) -> StoredScene:
        return StoredScene(
            self._disk_cache,
            self._layouts[position],
            self.shapes[position],
            self.spec,
            self.tables[position],
            self.spots[position],
        )

    def epoch(self, side: int, focus: float, generator: np.random.RandomState) -> np.ndarray:
        """The scene of each crop in an epoch, shuffled. There are as many crops of that side as would cover them all.

        A fraction `focus` of the crops is shared out by the scenes' numbers of spots, and the rest by their areas.
        """
        crops = np.array([math.ceil(height * width / side**2) for height, width in self.shapes])
        spots = np.array([len(scene_spots) for scene_spots in self.spots])
        if spots.any():
            crops = np.ceil((1 - focus) * crops + focus * crops.sum() * spots / spots.sum()).astype(int)
        return generator.permutation(np.repeat(np.arange(len(self), dtype=np.int32), crops))

    def moments(self) -> np.ndarray:
        """Each channel's mean and variance, shaped (2, channel), with all scenes weighted equally."""
        return pooled((1, self[position].moments) for position in range(len(self)))

    def _write(self, array: np.ndarray) -> None:
        array = np.ascontiguousarray(array)
        self.checksum = zlib.crc32(array.data, self.checksum)
        self._disk_cache.append(array)

    def append(self, scaled: Scaled, classes: np.ndarray, table: np.ndarray | None = None) -> None:
        """Store an image with its `classes` and `table`, which are those of a `LabelledScene`."""
        height, width = scaled.shape
        self.shapes.append((height, width))
        self.tables.append(table)
        self.spots.append(_class_spots(classes) if table is None else _object_spots(classes))
        pixel_type = fitting.stored_type(self.spec) if scaled.clips else np.float32
        self._layouts.append(_Layout(self._disk_cache.append(scaled.moments), pixel_type, scaled.scale))
        for rows in scaled.image.strips():
            self._write(fitting.stored_window(scaled, rows).transpose(1, 2, 0))
        self._write(classes)
        if table is not None:
            self.checksum = zlib.crc32(table.tobytes(), self.checksum)


@final
class LazyScenes(Scenes):
    """Areas that are read from their files when they are needed, behind a least-recently-used cache.

    Args:
        with_labels: The positions of the areas that are known to hold foreground.
        store: Appends the area at a position to the `Scenes` that it is given.
    """

    def __init__(
        self,
        spec: DataSpec,
        shapes: list[tuple[int, int]],
        with_labels: list[int],
        checksum: int,
        store: Callable[[Scenes, int], object],
    ) -> None:
        self.spec = spec
        self.shapes = shapes
        self.checksum = checksum
        self._with_labels = with_labels
        self._store = store
        self._recent: dict[int, StoredScene] = {}

    def __getitem__(self, position: int) -> StoredScene:
        scene = self._recent.pop(position, None)
        if scene is None:
            holder = Scenes(self.spec)
            self._store(holder, position)
            scene = holder[0]
        self._recent[position] = scene
        if len(self._recent) > 2 * _AREAS_PER_BUFFER:  # a batch may straddle two buffers
            oldest = next(iter(self._recent))
            del self._recent[oldest]
        return scene

    def epoch(self, side: int, focus: float, generator: np.random.RandomState) -> np.ndarray:
        """The area of each crop, from one shuffle buffer after another. Half of a buffer's areas hold foreground."""
        half_shape = (_BUFFERS_PER_EPOCH, _AREAS_PER_BUFFER // 2)
        any_areas = generator.choice(len(self), half_shape)
        foreground_areas = generator.choice(self._with_labels or len(self), half_shape)
        buffers = np.hstack([any_areas, foreground_areas])
        return np.concatenate([generator.permutation(areas.repeat(_CROPS_PER_AREA)) for areas in buffers])

    def moments(self) -> np.ndarray:
        """Estimated from one buffer's worth of evenly spaced areas."""
        step = math.ceil(len(self) / _AREAS_PER_BUFFER)
        return pooled((1, self[position].moments) for position in range(0, len(self), step))
