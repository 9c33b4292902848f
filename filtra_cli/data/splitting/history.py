"""Which images a network has seen, known by their content, so that none that it learned from is ever tested."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, final

import numpy as np
import torch

from filtra_cli.config.annotations import Trait
from filtra_cli.config.schema import DataConfig
from filtra_cli.config.settings import keys_with
from filtra_cli.data.discovery.base import Source
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.splitting.fingerprints import hashes_of
from filtra_cli.data.splitting.splits import Assignment
from filtra_cli.errors import InputError

USES = {"train": "used for training", "val": "used for validation"}
_READING_SETTINGS = [key.removeprefix("data.") for key in keys_with(Trait.SELECTS_PIXELS)]  # they change the hash


def _record(splits: dict[Any, str], key: object, split: str) -> None:
    """Enter a split for a key, unless it has an earlier one. The order is train, val, test."""
    splits[key] = min(splits.get(key, split), split, key=SPLITS.index)


@contextlib.contextmanager
def _reading_with(source: Source, config: DataConfig) -> Iterator[None]:
    original = source.config
    source.config = config
    try:
        yield
    finally:
        source.config = original


@final
@dataclass(frozen=True)
class History:
    """The earliest of train, val and test that each image has been in, through all the runs that made a network.

    Attributes:
        reading: The settings with which the images were read and hashed.
        hashes: The split of each content hash.
        names: The split of each key whose content is unknown, because an older run's data has gone.
        areas: By the oriented hash of each image that was cut up, a row for each area: top, left, bottom, right,
            and the index of its split.
        pooled: The hashes of unlabelled images, which count as trained on.
    """

    reading: DataConfig
    hashes: dict[int, str] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    areas: dict[int, np.ndarray] = field(default_factory=dict)
    pooled: frozenset[int] = frozenset()

    def _split_of(self, source: Source, key: str, image_hash: int) -> str | None:
        """An image's split, or `None` if it is new. A new area has the earliest split of the areas that it overlaps."""
        if image_hash in self.pooled:
            return "train"
        if image_hash in self.hashes or key not in source.areas:
            return self.hashes.get(image_hash)
        image, box = source.areas[key]
        scene_hashes = source.scene_hashes(image)
        if scene_hashes.oriented not in self.areas:
            return self.hashes.get(scene_hashes.content)
        top, left, bottom, right, split_indices = self.areas[scene_hashes.oriented].T
        overlaps = (top < box.bottom) & (left < box.right) & (bottom > box.top) & (right > box.left)
        return SPLITS[split_indices[overlaps].min()] if overlaps.any() else None

    def _splits_of(self, source: Source, hashes: dict[str, int]) -> dict[str, str | None]:
        return {key: self._split_of(source, key, image_hash) for key, image_hash in hashes.items()}

    def _splits_as_read_before(self, source: Source, keys: Sequence[str]) -> dict[str, str | None]:
        """The splits of the images when they are read with the earlier bands, plane, level or crop, if those differ."""
        config = source.config
        earlier_config = replace(config, **{name: getattr(self.reading, name) for name in _READING_SETTINGS})
        if earlier_config == config:
            return {}
        try:
            with _reading_with(source, earlier_config):
                splits = self._splits_of(source, hashes_of(source, keys))
                if earlier_config.level != config.level:  # boxes of two levels do not compare, so go by whole images
                    for key, area in source.areas.items():
                        splits[key] = self.hashes.get(source.scene_hashes(area.image).content)
        except InputError:  # files that cannot be read that way are other files
            return {}
        return splits

    def recognise(self, source: Source, keys: Sequence[str], hashes: dict[str, int] | None = None) -> dict[str, str]:
        """The split of each of these images that the network has seen. Pass their `hashes` if they are at hand."""
        lookups: list[dict[str, Any]] = [self.names]
        if self.hashes:
            lookups.append(self._splits_of(source, hashes_of(source, keys) if hashes is None else hashes))
            lookups.append(self._splits_as_read_before(source, keys))
        seen: dict[str, str] = {}
        for key in keys:
            for splits in lookups:
                if splits.get(key):
                    _record(seen, key, splits[key])
        return seen

    def with_split(self, hashes: dict[str, int], assignment: Assignment) -> "History":
        """A copy that also knows the assigned images which have a hash."""
        splits = dict(self.hashes)
        for split, keys in assignment.items():
            for key in keys:
                if key in hashes:
                    _record(splits, hashes[key], split)
        return replace(self, hashes=splits)

    def with_areas(self, source: Source, assignment: Assignment) -> "History":
        """A copy that also knows the assigned areas' boxes. Their whole image gets the earliest split of any."""
        splits = dict(self.hashes)
        new_rows = defaultdict(list)
        for split, keys in assignment.items():
            for key in keys:
                if key in source.areas:
                    image, box = source.areas[key]
                    scene_hashes = source.scene_hashes(image)
                    _record(splits, scene_hashes.content, split)
                    new_rows[scene_hashes.oriented].append((*box, SPLITS.index(split)))
        areas = dict(self.areas)
        for image_hash, rows in new_rows.items():
            areas[image_hash] = np.unique([*areas.get(image_hash, ()), *rows], axis=0)
        return replace(self, hashes=splits, areas=areas)

    def stored(self) -> dict[str, Any]:
        """The form in which a checkpoint keeps it."""
        tree: dict[str, Any] = {
            "names": self.names,
            "areas": {image_hash: torch.from_numpy(rows) for image_hash, rows in self.areas.items()},
        }
        for split in SPLITS:
            hashes = [image_hash for image_hash, its_split in self.hashes.items() if its_split == split]
            tree[split] = torch.from_numpy(np.array(hashes, np.int64))
        tree["pooled"] = torch.from_numpy(np.array(list(self.pooled), np.int64))
        return tree

    @staticmethod
    def restored(stored: dict[str, Any], reading: DataConfig) -> "History":
        """The inverse of `stored`."""
        hashes = {image_hash: split for split in SPLITS for image_hash in stored[split].tolist()}
        areas = {image_hash: rows.numpy() for image_hash, rows in stored.get("areas", {}).items()}
        pooled = frozenset(stored["pooled"].tolist() if "pooled" in stored else ())
        return History(reading, hashes, stored["names"], areas, pooled)


def unseen(keys: Sequence[str], seen: dict[str, str], split: str = "test") -> tuple[list[str], dict[str, list[str]]]:
    """The keys that may be used in `split`; and the others, by the earlier split that they have been in."""
    left_out = {}
    for earlier_split in SPLITS[: SPLITS.index(split)]:
        used_there = [key for key in keys if seen.get(key) == earlier_split]
        if used_there:
            left_out[earlier_split] = used_there
    return [key for key in keys if seen.get(key) not in left_out], left_out
