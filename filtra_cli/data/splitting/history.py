"""Which images a network has met, known by their content, so that none that it learned from is ever tested."""

import contextlib
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.base import Source, progress
from filtra_cli.data.pixels import hashing as copies
from filtra_cli.data.pixels.extents import extent_of
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.splitting.splits import Assignment
from filtra_cli.errors import InputError

USES = {"train": "used for training", "val": "used for validation"}
_READING = ("bands", "plane", "level", "centre_crop", "dataset")


def area_hashes(source: Source, keys: Sequence[str]) -> dict[str, int]:
    """An area is known by its image and its place, and need not be read."""
    areas = {key: source.areas[key] for key in keys if key in source.areas}
    return {
        key: source.scene_hashes(image)[1] ^ zlib.crc32(repr([*box]).encode()) << 24
        for key, (image, box) in areas.items()
    }


def hashes_of(source: Source, keys: Sequence[str]) -> dict[str, int]:
    whole = [key for key in keys if key not in source.areas]
    images = progress(source.read_images(whole), len(whole))
    marks = {whole[position]: copies.mark(image, extent_of(image)) for position, image in images}
    return marks | area_hashes(source, keys)


def _earlier(first: str | None, second: str | None) -> str | None:
    return min(filter(None, (first, second)), key=SPLITS.index, default=None)


@dataclass(frozen=True)
class History:
    """The first of the `SPLITS` that each image has been in, by its mark, through all the runs that made a network.

    The marks are of images read as `reading` says. `names` are the keys of images whose content is not known: those
    of a run of format 1 or 2, whose data has gone. `areas` has, for each image that was cut up, rows of a box and the
    number of its split. `pooled` are the marks of unlabelled images, which count as trained on.
    """

    reading: DataConfig
    marks: dict[int, str] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    areas: dict[int, np.ndarray] = field(default_factory=dict)
    pooled: frozenset[int] = frozenset()

    def _split(self, source: Source, key: str, mark: int) -> str | None:
        """An area that it does not know as such has the first split of those that it overlaps."""
        if mark in self.pooled:
            return "train"
        if mark in self.marks or key not in source.areas:
            return self.marks.get(mark)
        image, box = source.areas[key]
        content, transformed = source.scene_hashes(image)
        if (known := self.areas.get(transformed)) is None:
            return self.marks.get(content)
        overlapping = (known[:, :2] < box[2:]).all(1) & (known[:, 2:4] > box[:2]).all(1)
        return SPLITS[known[overlapping, 4].min()] if overlapping.any() else None

    def recognise(self, source: Source, keys: Sequence[str], marks: dict[str, int] | None = None) -> dict[str, str]:
        """The split of each of these images that it knows. `marks` are theirs, if they are at hand."""
        config = source.config
        marks = hashes_of(source, keys) if marks is None and self.marks else marks or {}
        other = replace(config, **{name: getattr(self.reading, name) for name in _READING})
        found = {key: self._split(source, key, mark) for key, mark in marks.items()} if self.marks else {}
        if other != config and self.marks:
            source.config = other
            with contextlib.suppress(InputError):  # files that cannot be read that way are other files
                as_then = {key: self._split(source, key, mark) for key, mark in hashes_of(source, keys).items()}
                if other.level != config.level:  # an area's place at another level is not compared
                    as_then |= {k: self.marks.get(source.scene_hashes(a.image)[0]) for k, a in source.areas.items()}
                found = {key: _earlier(found.get(key), as_then[key]) for key in keys}
            source.config = config
        found = {key: _earlier(self.names.get(key), found.get(key)) for key in keys}
        return {key: split for key, split in found.items() if split}

    def with_split(self, marks: dict[str, int], assignment: Assignment) -> "History":
        known = dict(self.marks)
        for split, keys in assignment.items():
            for key in filter(marks.__contains__, keys):
                known[marks[key]] = _earlier(known.get(marks[key]), split) or split
        return replace(self, marks=known)

    def with_areas(self, source: Source, assignment: Assignment) -> "History":
        """An image that was cut up is known as a whole too, by the first split of any of its areas."""
        marks, rows = dict(self.marks), dict[int, list[tuple[int, ...]]]()
        for split, keys in assignment.items():
            for image, box in (source.areas[key] for key in keys if key in source.areas):
                content, transformed = source.scene_hashes(image)
                marks[content] = _earlier(marks.get(content), split) or split
                rows.setdefault(transformed, []).append((*box, SPLITS.index(split)))
        grown = {mark: np.unique([*self.areas.get(mark, ()), *new], axis=0) for mark, new in rows.items()}
        return replace(self, marks=marks, areas=self.areas | grown)

    def stored(self) -> dict[str, Any]:
        marks = {split: [mark for mark, own in self.marks.items() if own == split] for split in SPLITS}
        marks["pooled"] = list(self.pooled)
        areas = {mark: torch.from_numpy(rows) for mark, rows in self.areas.items()}
        return {"names": self.names, "areas": areas} | {
            split: torch.from_numpy(np.array(each, np.int64)) for split, each in marks.items()
        }

    @staticmethod
    def restored(stored: dict[str, Any], reading: DataConfig) -> "History":
        marks = {mark: split for split in SPLITS for mark in stored[split].tolist()}
        areas = {mark: rows.numpy() for mark, rows in stored.get("areas", {}).items()}
        pooled = frozenset(stored["pooled"].tolist() if "pooled" in stored else ())
        return History(reading, marks, stored["names"], areas, pooled)


def unseen(keys: Sequence[str], seen: dict[str, str], split: str = "test") -> tuple[list[str], dict[str, list[str]]]:
    """Those keys that are fit for a split; and the others, by the earlier split that they have been in."""
    earlier = {use: [key for key in keys if seen.get(key) == use] for use in SPLITS[: SPLITS.index(split)]}
    return [key for key in keys if seen.get(key) not in earlier], {
        use: found for use, found in earlier.items() if found
    }
