"""Images whose objects are marked in a table, each by a dot or a box. Their masks are drawn from those."""

import math
import zlib
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import final

import numpy as np
from scipy.spatial import KDTree

from filtra_cli.config.datasets import DataSpec, MaskCoding
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.base import spread
from filtra_cli.data.discovery.mask_statistics import MaskStatistics, drawn_mask_statistics
from filtra_cli.data.discovery.scenes import SceneSource
from filtra_cli.data.pixels.fitting import choice_of
from filtra_cli.data.tables.points import Point
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData, windows
from filtra_cli.io.images.raster import Box
from filtra_cli.io.masks.values import MISSING, Mask
from filtra_cli.tasks.objects import dot_size
from filtra_cli.tasks.objects.few_labels import DOT_FRACTION
from filtra_cli.tasks.objects.points import read_point_table

_CODING = MaskCoding("grey", "exact", (0, 255))
_MIN_DOT_RADIUS = 2.0  # pixels. A smaller disk has no room for arrows
_IMAGES_TO_MEASURE = 8
_MEASURED_SIDE = 2048  # of the window in which an image's objects are measured; it bounds the memory


def _draw_dots(points: Sequence[Point], box: Box, radius: float) -> np.ndarray:
    """Each pixel's nearest point, numbered from 1, or 0 if none is within the radius."""
    ids = np.zeros(box.shape, np.int32)
    nearest = np.full(box.shape, radius, np.float32)
    for number, point in enumerate(points, 1):
        square = _bounds(point, radius).intersection(box)
        if square is None:
            continue
        rows, cols = np.ogrid[square.slices]
        distances = np.hypot(cols + 0.5 - point.x, rows + 0.5 - point.y)
        window = square.within(box)
        ids[window][distances < nearest[window]] = number
        nearest[window] = np.minimum(nearest[window], distances)
    return ids


def _draw_boxes(points: Sequence[Point], box: Box) -> np.ndarray:
    """Each pixel's smallest box, numbered from 1, or 0."""
    ids = np.zeros(box.shape, np.int32)
    for number, point in sorted(enumerate(points, 1), key=lambda item: -item[1].width * item[1].height):
        if visible := _bounds(point, 0).intersection(box):
            ids[visible.within(box)] = number
    return ids


def _bounds(point: Point, margin: float) -> Box:
    """The pixels whose centres lie in a point's box, with a margin on each side."""
    half_width = point.width / 2 + margin
    half_height = point.height / 2 + margin
    edges = (point.y - half_height, point.x - half_width, point.y + half_height, point.x + half_width)
    return Box(*(math.ceil(edge - 0.5) for edge in edges))


@final
class MarkedSource(SceneSource):
    """An image that no row names is not labelled, and is left out. `points` has the others' rows, by key."""

    def __init__(self, root: Path, config: DataConfig) -> None:
        super().__init__(root, config)
        self._table = Path(config.labels or "")
        images = self._find_images()
        table = read_point_table(self._table, images, config, marks_objects=True)
        self.skipped.pop(str(self._table), None)
        self.warnings += table.warnings
        for image in sorted(set(images) - {sample.image for sample in table.samples}):
            self._skip(image, f"no row in {self._table.name}")
        keys = self.add_samples(table.samples, table.candidates)
        self.points = dict(zip(keys, table.points, strict=True))
        self.has_dots = not any(point.width for point in chain.from_iterable(self.points.values()))
        for key, points in self.points.items():
            self._require_inside(key, points)
            self._require_not_nested(points)

    def _require_inside(self, key: str, points: list[Point]) -> None:
        height, width = self.header(key).shape
        for point in points:
            if not (0 <= point.x <= width and 0 <= point.y <= height):
                raise InputError(
                    f"{self._table}, line {point.line}: x {point.x:g}, y {point.y:g} lies outside {self.paths[key]}, "
                    f"which is {width} wide and {height} high. Count pixels from its top left corner, right and down."
                )
        if len(points) > 1 and all(max(point.x, point.y) <= 1 for point in points):
            raise InputError(f"{self._table}, line {points[0].line}: the coordinates are fractions. Give pixels.")

    def _require_not_nested(self, points: list[Point]) -> None:
        """A pixel belongs to one object, so a box would lose those of a box of another class inside it."""
        labels = np.array([point.label for point in points])
        if self.has_dots or len(set(labels)) < 2:
            return
        boxes = np.array([_bounds(point, 0) for point in points])
        for point, box in zip(points, boxes, strict=True):
            inside = (boxes[:, :2] >= box[:2]).all(1) & (boxes[:, 2:] <= box[2:]).all(1) & (labels != point.label)
            if inside.any():
                inner = points[inside.argmax()]
                raise InputError(
                    f"{self._table}: the '{inner.label}' of line {inner.line} lies inside the '{point.label}' of line "
                    f"{point.line}, and a pixel belongs to one object. Train a run on the rows of each class."
                )

    @cached_property
    def _measured_radius(self) -> float:
        """The usual object's radius in pixels: the user's, or else as the training images show it."""
        if self.config.object_size:
            return self.config.object_size / 2
        images = {self.where(key)[0] for key in self.part("train") or self.everything()}
        marked = spread(sorted(image for image in images if self.points[image]), _IMAGES_TO_MEASURE)
        return dot_size.object_radius([self._around_first_dot(image) for image in marked])

    def _around_first_dot(self, image: str) -> dot_size.DottedImage:
        first = self.points[image][0]
        box = Box(int(first.y), int(first.x), int(first.y), int(first.x))
        box = box.grown(_MEASURED_SIDE // 2, self.header(image).shape)
        window = windows.read_window(Path(self.paths[image]), choice_of(self.config), box)
        values = window.values.astype(np.float32)
        missing = window.missing()
        if missing is not None:
            values[missing] = np.nan
        dots = np.array([(point.y - box.top, point.x - box.left) for point in self.points[image]])
        dots = dots[((dots >= 0) & (dots <= box.shape)).all(1)]
        spacings, _ = KDTree(dots).query(dots, [2])
        return dot_size.DottedImage(values, dots, spacings[:, 0])

    def dot_radius(self, spec: DataSpec | None = None) -> float:
        """The radius of the disk that stands for an object: that of a trained run, if it has one. 0 for boxes."""
        if not self.has_dots:
            return 0.0
        if spec is not None and spec.objects.dot_radius:
            return spec.objects.dot_radius
        return max(_MIN_DOT_RADIUS, DOT_FRACTION * self._measured_radius)

    def files(self) -> list[str]:
        return [*super().files(), str(self._table)]

    def label_checksum(self) -> int:
        marks = {key: [point._replace(line=0) for point in points] for key, points in sorted(self.points.items())}
        return zlib.crc32(repr(marks).encode())

    def classes_in(self, key: str) -> set[str]:
        image, box = self.where(key)
        for point in self.points[image]:
            if box is None or (box.left <= point.x < box.right and box.top <= point.y < box.bottom):
                return {"foreground"}
        return set()

    def mask(self, key: str, image: ImageData | None = None, spec: DataSpec | None = None) -> Mask:
        """It has a code for the background, one for each object, and a last one for missing pixels."""
        image_key, box = self.where(key)
        box = box or Box(0, 0, *self.header(image_key).shape)
        points = self.points[image_key]
        codes = _draw_dots(points, box, self.dot_radius(spec)) if self.has_dots else _draw_boxes(points, box)
        no_data_mask = None if image is None else image.no_data_mask()
        if no_data_mask is not None:
            codes[no_data_mask] = len(points) + 1

        coding = spec.masks if spec and spec.masks else _CODING
        background, foreground = coding.values[:2]
        numbers = np.array([background, *[foreground] * len(points), MISSING])
        counts = np.bincount(codes.ravel(), minlength=len(numbers))
        numbers[counts == 0] = MISSING
        colours = numbers if coding.space == "colour" else None
        angles = np.array([math.nan, *(point.angle for point in points), math.nan])
        return Mask(self.name(key), codes, numbers, counts, colours, indexed=False, angles=angles)

    def statistics(self, masks: Iterable[Mask]) -> MaskStatistics:
        return drawn_mask_statistics(masks, self.config, _CODING, ("background", "foreground"))
