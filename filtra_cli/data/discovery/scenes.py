"""Images with a label for each pixel. Those that are too few to split, or too large to hold, are cut into areas."""

import math
import zlib
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.base import Area, spread
from filtra_cli.data.discovery.folders import FileSource
from filtra_cli.data.discovery.mask_statistics import MaskStatistics
from filtra_cli.data.pixels import hashing as copies
from filtra_cli.data.pixels.extents import extent_of
from filtra_cli.data.pixels.fitting import choice_of
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.io.images import ImageData, windows
from filtra_cli.io.images.raster import Box
from filtra_cli.io.masks.values import Mask

_AREAS, _LEAST_SIDE, _MOST_SIDE = 25, 32, 512  # how many areas a small scene is cut into, and their sides
_GAP = 64  # the most pixels between a held-out area and the others
_ENOUGH_SCENES = 5  # to hold whole ones out
MOST_HELD = 256  # areas that are surveyed or kept on disk; more are read as they are needed


def _cut(box: Box, side: int) -> dict[tuple[int, int], Box]:
    """Equal parts, by their row and column."""
    edges = [np.linspace(box[n], box[n + 2], -(-box.shape[n] // side) + 1).round().astype(int).tolist() for n in (0, 1)]
    spans = product(*(enumerate(pairwise(each)) for each in edges))
    return {(row, col): Box(top, left, bottom, right) for (row, (top, bottom)), (col, (left, right)) in spans}


class SceneSource(FileSource):
    """`kept` has the part of each area that is used, and `dealt` each one's split, once they are settled."""

    def __init__(self, root: Path, config: DataConfig) -> None:
        super().__init__(root, config)
        self.kept, self.dealt, self._cells = dict[str, Box](), dict[str, str](), dict[str, tuple[str, int, int]]()
        self._known: dict[tuple[object, ...], Any] = {}

    @abstractmethod
    def mask(self, key: str, image: ImageData | None = None, spec: DataSpec | None = None) -> Mask:
        """An image's mask, lying as the image does. Given its image, what that lacks is missing in the mask too."""

    @abstractmethod
    def statistics(self, masks: Iterable[Mask]) -> MaskStatistics: ...

    def classes_in(self, key: str) -> set[str]:
        """Those that an area is known to hold without reading it."""
        return set()

    def _labelled(self, image: str, whole: Box) -> Box | None:
        """The bounds of what has labels in a part of an image."""
        return whole

    def header(self, image: str) -> windows.Header:
        if (image, "header") not in self._known:
            self._known[image, "header"] = windows.header(Path(self.paths[image]), choice_of(self.config))
        return self._known[image, "header"]

    def cut(self) -> None:
        config, count = self.config, len(self.part("train"))
        few = count + bool(self.part("val")) + bool(self.part("test")) < 3
        if config.area_size == 0:
            return
        wanted = [key for key in self.everything() if config.area_size or few or self.header(key).large]
        bounds = {key: box for key in wanted if (box := self._labelled(key, Box(0, 0, *self.header(key).shape)))}
        pixels = sum(math.prod(box.shape) for box in bounds.values())
        side = max(_LEAST_SIDE, config.area_size or min(_MOST_SIDE, math.ceil(math.sqrt(pixels / _AREAS))))
        for part in self.parts.values():
            for image in [key for key in part if key in bounds]:
                group, label = self.groups.pop(image, image if count >= _ENOUGH_SCENES else None), part.pop(image)
                for cell, box in _cut(bounds[image], side).items():
                    if self._labelled(image, box):
                        key = f"{image}@x{box.left}-{box.right},y{box.top}-{box.bottom}"
                        part[key], self.areas[key], self._cells[key] = label, Area(image, box), (image, *cell)
                        self.groups |= {key: group} if group else {}
        if self.areas:
            apart = "Each image stays in one split" if self.groups else "A gap parts held-out areas from the others"
            self.warnings.append(
                f"{len(bounds):,} image(s) are cut into {len(self.areas):,} areas of up to {side} pixels a side, which "
                f"count as images. {apart}. data.area_size sets their size."
            )
        if self.lazy:
            self.warnings.append(f"Scaling and class sizes come from {MOST_HELD} of the areas.")

    @property
    def lazy(self) -> bool:
        return len(self.areas) > MOST_HELD

    def worth_reading(self, keys: Sequence[str]) -> Sequence[str]:
        if not self.lazy:
            return keys
        areas = [key for key in keys if key in self.areas]
        chosen = set(spread([key for key in areas if self.classes_in(key)], MOST_HELD // 2))
        chosen.update(spread([key for key in areas if key not in chosen], MOST_HELD - len(chosen)))
        return [key for key in keys if key in chosen or key not in self.areas]

    def settle(self, assignment: dict[str, list[str]]) -> list[dict[str, Any]]:
        """A held-out area gives up a strip on each side that faces an area of another split, or of none."""
        self.dealt = {key: split for split, keys in assignment.items() for key in keys if key in self.areas}
        splits, records = {cell: self.dealt.get(key) for key, cell in self._cells.items()}, []
        for key, split in self.dealt.items():
            (image, row, col), box = self._cells[key], self.areas[key].box
            near = [
                (y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if splits.get((image, row + y, col + x), split) != split
            ]
            gap = 0 if split == "train" else min(_GAP, min(box.shape) // 8)
            shifts = [way * -gap * any(step[axis] == way for step in near) for way in (-1, 1) for axis in (0, 1)]
            self.kept[key] = kept = Box(*np.add(box, shifts).tolist())
            place = {"x": kept.left, "y": kept.top, "width": kept.shape[1], "height": kept.shape[0]}
            records.append({"image": image, "split": split, **place})
        return records

    def where(self, key: str) -> tuple[str, Box | None]:
        """The image, and the part of it that a key stands for."""
        return (area.image, self.kept.get(key, area.box)) if (area := self.areas.get(key)) else (key, None)

    def name(self, key: str) -> str:
        return self.paths[image := self.where(key)[0]] + key.removeprefix(image)

    def overview(self, image: str, spec: DataSpec | None = None) -> ImageData:
        return windows.read_or_sample(Path(self.paths[image]), choice_of(self.config, spec))

    def scene_hashes(self, image: str) -> tuple[int, int]:
        if (known := (image, self.config)) not in self._known:
            mark = copies.mark(image_data := self.overview(image), extent_of(image_data))
            self._known[known] = mark, mark ^ zlib.crc32(image_data.values[0, ::7, ::7].astype("<f4").tobytes())
        return self._known[known]

    def _picture(self, key: str, spec: DataSpec | None) -> ImageData:
        image, box = self.where(key)
        if box is None:
            return super()._picture(key, spec)
        return windows.read_window(Path(self.paths[image]), choice_of(self.config, spec), box)

    def scaled(self, key: str, spec: DataSpec) -> Scaled:
        """An area is scaled and standardised as its whole image is."""
        if key not in self.areas:
            return Scaled(self._picture(key, spec), spec)
        if (known := (image := self.areas[key].image, spec.scaling)) not in self._known:
            whole = Scaled(self.overview(image, spec), spec)
            self._known[known] = whole.factor, whole.moments
        scaled = Scaled(self._picture(key, spec), spec, self._known[known][0])
        scaled.moments = self._known[known][1]
        return scaled

    def pairs(self, keys: Sequence[str], spec: DataSpec) -> Iterator[tuple[Scaled, Mask]]:
        return ((scaled := self.scaled(key, spec), self.mask(key, scaled.image, spec)) for key in keys)
