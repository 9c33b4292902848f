"""Images with a label for each pixel. Those that are too few to split, or too large to hold, are cut into areas."""

import math
import zlib
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from filtra_cli.config.datasets import DataSpec, Scaling
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.base import Area, Part, SceneHashes, spread
from filtra_cli.data.discovery.folders import FileSource
from filtra_cli.data.discovery.mask_statistics import MaskStatistics
from filtra_cli.data.pixels.extents import extent_of
from filtra_cli.data.pixels.fitting import choice_of
from filtra_cli.data.pixels.hashing import content_hash
from filtra_cli.data.pixels.scaling import Scaled, scene_of
from filtra_cli.data.split_names import SPLITS
from filtra_cli.io.images import ImageData, windows
from filtra_cli.io.images.raster import Box
from filtra_cli.io.masks.values import Mask

MAX_CACHED_AREAS = 256  # areas that give the statistics and are kept on disk; more are read as they are needed
_WANTED_AREAS = 25  # so that a small scene has a few areas for each split
_MIN_AREA_SIDE = 32
_MAX_AREA_SIDE = 512
_MAX_GAP = 64  # pixels between a held-out area and its neighbours in other splits
_SIDE_PER_GAP = 8  # a gap takes at most an eighth of an area's side
_ENOUGH_SCENES = 5  # from which on whole images are held out
_ORIENTATION_STRIDE = 7  # the oriented hash covers every seventh row and column; checkpoints store it


class _Cell(NamedTuple):
    """An area's place in the grid into which its image was cut."""

    image: str
    row: int
    column: int


class _Conversion(NamedTuple):
    """The attributes of a whole `Scaled` image that its areas share."""

    factor: float
    clips: bool
    scale: float
    moments: np.ndarray


def _converted(part: ImageData, spec: DataSpec, whole: Scaled | _Conversion) -> Scaled:
    """A part or a sample of an image, converted as the whole is."""
    scaled = Scaled(part, spec, whole.factor)
    scaled.clips = whole.clips
    scaled.scale = whole.scale
    return scaled


def _spans(start: int, stop: int, side: int) -> list[tuple[int, int]]:
    """An interval in equal parts of at most that length."""
    count = math.ceil((stop - start) / side)
    edges = np.linspace(start, stop, count + 1).round().astype(int).tolist()
    return list(pairwise(edges))


def _grid(image: str, box: Box, side: int) -> Iterator[tuple[_Cell, Box]]:
    for row, (top, bottom) in enumerate(_spans(box.top, box.bottom, side)):
        for column, (left, right) in enumerate(_spans(box.left, box.right, side)):
            yield _Cell(image, row, column), Box(top, left, bottom, right)


def _with_gaps(box: Box, cell: _Cell, split_by_cell: dict[_Cell, str | None]) -> Box:
    """An area's box, less a strip on each side that faces an area of another split, diagonal neighbours included."""
    split = split_by_cell[cell]
    row_steps = set()
    column_steps = set()
    for row_step, column_step in product((-1, 0, 1), repeat=2):
        neighbour = _Cell(cell.image, cell.row + row_step, cell.column + column_step)
        if split_by_cell.get(neighbour, split) != split:
            row_steps.add(row_step)
            column_steps.add(column_step)
    gap = min(_MAX_GAP, min(box.shape) // _SIDE_PER_GAP)
    return Box(
        top=box.top + gap if -1 in row_steps else box.top,
        left=box.left + gap if -1 in column_steps else box.left,
        bottom=box.bottom - gap if 1 in row_steps else box.bottom,
        right=box.right - gap if 1 in column_steps else box.right,
    )


class SceneSource(FileSource):
    """Image files with masks, which a subclass reads or draws.

    Attributes:
        shares_images: Whether the areas of one image may go to different splits.
        area_splits: The split of each area, once `apply_split` has been called.
        kept: The part of each of those areas that is used.
    """

    def __init__(self, root: Path, config: DataConfig) -> None:
        super().__init__(root, config)
        self.shares_images = False
        self.area_splits: dict[str, str] = {}
        self.kept: dict[str, Box] = {}
        self._cells: dict[str, _Cell] = {}
        self._headers: dict[str, windows.Header] = {}
        self._hashes: dict[tuple[str, DataConfig], SceneHashes] = {}
        self._conversions: dict[tuple[str, Scaling], _Conversion] = {}

    @abstractmethod
    def mask(self, key: str, image: ImageData | None = None, spec: DataSpec | None = None) -> Mask:
        """The mask of an image or area, aligned with it. Given the `image`, its missing pixels are ignored."""

    @abstractmethod
    def statistics(self, masks: Iterable[Mask]) -> MaskStatistics:
        """The classes in these masks, and how their values stand for them."""

    @abstractmethod
    def label_checksum(self) -> int:
        """A CRC-32 of all labels, for which no mask is decoded or drawn."""

    def classes_in(self, key: str) -> set[str]:
        """The classes that an area is known to hold without reading it."""
        return set()

    def _labelled(self, image: str, whole: Box) -> Box | None:
        """The bounds of what has labels in a box of an image, or `None` if nothing has."""
        return whole

    def header(self, image: str) -> windows.Header:
        if image not in self._headers:
            self._headers[image] = windows.header(Path(self.paths[image]), choice_of(self.config))
        return self._headers[image]

    # Cutting images into areas

    def cut(self) -> None:
        """Replace images by areas if they are too few or too large, or if `data.area_size` asks for it."""
        if self.config.area_size == 0:
            return
        bounds = self._bounds_to_cut()
        side = self._area_side(bounds.values())
        hold_out_whole_images = len(self.part("train")) >= _ENOUGH_SCENES
        for part in self.parts.values():
            for image in [key for key in part if key in bounds]:
                group = self.groups.pop(image, image if hold_out_whole_images else None)
                self._replace_by_areas(part, image, bounds[image], side, group)
        self.shares_images = not hold_out_whole_images
        if self.areas:
            separation = (
                "Each image stays in one split" if self.groups else "A gap parts held-out areas from the others"
            )
            self.warnings.append(
                f"{len(bounds):,} image(s) are cut into {len(self.areas):,} areas of up to {side} pixels a side, which "
                f"count as images. {separation}. data.area_size sets their size."
            )
        if self.lazy:
            self.warnings.append(f"Scaling and class sizes come from {MAX_CACHED_AREAS} of the areas.")

    def _bounds_to_cut(self) -> dict[str, Box]:
        """The labelled bounds of each image that is to be cut."""
        declared_splits = [split for split in ("val", "test") if self.part(split)]
        units = len(self.part("train")) + len(declared_splits)
        if self.config.cut_few:
            is_worth_cutting = units < _ENOUGH_SCENES and self._fill_enough_areas(self.part("train"))
            too_few = self.part("train") if units < len(SPLITS) or is_worth_cutting else {}
        else:
            too_few = self.everything() if units < len(SPLITS) else {}
        bounds = {}
        for image in self.everything():
            if self.config.area_size or image in too_few or self.header(image).large:
                box = self._labelled(image, Box(0, 0, *self.header(image).shape))
                if box is not None:
                    bounds[image] = box
        return bounds

    def _fill_enough_areas(self, images: Iterable[str]) -> bool:
        return sum(math.prod(self.header(image).shape) for image in images) >= _WANTED_AREAS * _MIN_AREA_SIDE**2

    def _area_side(self, bounds: Iterable[Box]) -> int:
        pixels = sum(math.prod(box.shape) for box in bounds)
        automatic_side = min(_MAX_AREA_SIDE, math.ceil(math.sqrt(pixels / _WANTED_AREAS)))
        return max(_MIN_AREA_SIDE, self.config.area_size or automatic_side)

    def _replace_by_areas(self, part: Part, image: str, bounds: Box, side: int, group: str | None) -> None:
        label = part.pop(image)
        for cell, box in _grid(image, bounds, side):
            if self._labelled(image, box) is None:
                continue
            key = f"{image}@x{box.left}-{box.right},y{box.top}-{box.bottom}"
            part[key] = label
            self.areas[key] = Area(image, box)
            self._cells[key] = cell
            if group:
                self.groups[key] = group

    @property
    def lazy(self) -> bool:
        """Whether there are too many areas to decode them all before training."""
        return len(self.areas) > MAX_CACHED_AREAS

    def statistics_keys(self, keys: Sequence[str]) -> Sequence[str]:
        """All whole images; and of very many areas a sample, up to half of which is known to hold foreground."""
        if not self.lazy:
            return keys
        areas = [key for key in keys if key in self.areas]
        sample = set(spread([key for key in areas if self.classes_in(key)], MAX_CACHED_AREAS // 2))
        sample.update(spread([key for key in areas if key not in sample], MAX_CACHED_AREAS - len(sample)))
        return [key for key in keys if key in sample or key not in self.areas]

    def apply_split(self, assignment: dict[str, list[str]]) -> list[dict[str, Any]]:
        """A held-out area gives up a strip on each side that faces an area of another split, or of none."""
        self.area_splits = {key: split for split, keys in assignment.items() for key in keys if key in self.areas}
        split_by_cell = {cell: self.area_splits.get(key) for key, cell in self._cells.items()}
        records = []
        for key, split in self.area_splits.items():
            image, box = self.areas[key]
            if split != "train":
                box = _with_gaps(box, self._cells[key], split_by_cell)
            self.kept[key] = box
            height, width = box.shape
            records.append(
                {"image": image, "split": split, "x": box.left, "y": box.top, "width": width, "height": height}
            )
        return records

    # Reading

    def where(self, key: str) -> tuple[str, Box | None]:
        """The image that a key stands for, and its box if the key is an area."""
        if key not in self.areas:
            return key, None
        image, box = self.areas[key]
        return image, self.kept.get(key, box)

    def name(self, key: str) -> str:
        image, _ = self.where(key)
        return self.paths[image] + key.removeprefix(image)

    def overview(self, image: str, spec: DataSpec | None = None) -> ImageData:
        """A whole image, or a sample of it if it is too large to hold."""
        return windows.read_or_sample(Path(self.paths[image]), choice_of(self.config, spec))

    def scene_hashes(self, image: str) -> SceneHashes:
        cache_key = (image, self.config)
        if cache_key not in self._hashes:
            overview = self.overview(image)
            content = content_hash(overview, extent_of(overview))
            some_pixels = overview.values[0, ::_ORIENTATION_STRIDE, ::_ORIENTATION_STRIDE]
            self._hashes[cache_key] = SceneHashes(content, content ^ zlib.crc32(some_pixels.astype("<f4").tobytes()))
        return self._hashes[cache_key]

    def _read_image(self, key: str, spec: DataSpec | None) -> ImageData:
        image, box = self.where(key)
        if box is None:
            return super()._read_image(key, spec)
        return windows.read_window(Path(self.paths[image]), choice_of(self.config, spec), box)

    def _whole(self, image: ImageData, spec: DataSpec) -> Scaled:
        return scene_of(image, spec) if self.matcher is None else self.matcher.scene(image)

    def _conversion_of(self, image: str, spec: DataSpec) -> _Conversion:
        overview = self.overview(image, spec)
        whole = self._whole(overview, spec)
        extent = extent_of(overview)
        if (extent.high > extent.low).any():  # otherwise a sample has missed the data, and all must be read
            whole = _converted(overview, spec, whole)
        return _Conversion(whole.factor, whole.clips, whole.scale, whole.moments)

    def scaled(self, key: str, spec: DataSpec) -> Scaled:
        """An image or an area in [0, 1]. An area is scaled and standardised as its whole image is."""
        if key not in self.areas:
            return self._whole(self._read_image(key, spec), spec)
        image = self.areas[key].image
        cache_key = (image, spec.scaling)
        if cache_key not in self._conversions:
            self._conversions[cache_key] = self._conversion_of(image, spec)
        conversion = self._conversions[cache_key]
        area = _converted(self._read_image(key, spec), spec, conversion)
        area.moments = conversion.moments
        return area

    def pairs(self, keys: Sequence[str], spec: DataSpec) -> Iterator[tuple[Scaled, Mask]]:
        """Each of these images or areas with its mask."""
        for key in keys:
            scaled = self.scaled(key, spec)
            yield scaled, self.mask(key, scaled.image, spec)
