"""What every kind of data source offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from tqdm import tqdm

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.pixels import fitting
from filtra_cli.data.split_names import SPLITS
from filtra_cli.errors import InputError
from filtra_cli.io.disk_cache import DiskImages
from filtra_cli.io.images import ImageData
from filtra_cli.io.images.raster import Box
from filtra_cli.messages import WarningLog

T = TypeVar("T")

# Each image's key, which stays the same when the data set moves, and its label, in the form that its kind reads.
Part = dict[str, Any]


class Area(NamedTuple):
    """A part of the image with that key, which counts as an image of its own."""

    image: str
    box: Box


class Untrainable(InputError):
    """The files can be read, but no network can be trained on them as they are labelled."""


class Source(ABC):
    """`skipped` has the reason for each file that is left out, and `groups` the group of each key that has one."""

    fixed_spec: DataSpec | None = None  # of a public data set
    samples = False  # whether a sample may stand for an image that is too large to hold
    merges_grey = False  # whether three equal bands count as one
    remake: bool | None = None  # for a benchmark that can be remade, whether this is the remake

    def __init__(self, config: DataConfig) -> None:
        self.config = config
        self.parts: dict[str, Part] = {}
        self.areas: dict[str, Area] = {}
        self.groups: dict[str, str] = {}
        self.skipped: dict[str, str] = {}
        self.warnings: list[str] = []

    def part(self, split: str) -> Part:
        """The images that the source itself puts in a split. One with no splits has only `train`."""
        return self.parts.get(split, {})

    def everything(self) -> Part:
        return {key: label for split in SPLITS for key, label in self.part(split).items()}

    def class_order(self, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(sorted(names))

    def name(self, key: str) -> str:
        """What the user calls an image."""
        return key

    def files(self) -> list[str]:
        """The image files that it reads."""
        return []

    def worth_reading(self, keys: Sequence[str]) -> Sequence[str]:
        """Those that a survey should read."""
        return keys

    def scene_hashes(self, image: str) -> tuple[int, int]:
        """For an image that has `areas`: the mark of its content, and one that also tells how it lies."""
        raise NotImplementedError

    def settle(self, assignment: dict[str, list[str]]) -> list[dict[str, Any]]:
        """Take note of the split, before it is loaded. It returns a record of each area."""
        return []

    @abstractmethod
    def read_images(self, keys: Sequence[str], spec: DataSpec | None = None) -> Iterator[tuple[int, ImageData]]:
        """The images in any order, each with its key's position; read as a run with that spec reads them."""

    def load(self, keys: Sequence[str], spec: DataSpec, notes: WarningLog) -> np.ndarray | DiskImages:
        """These images, fitted to the spec. Every one is decoded now, so a corrupt one is named at once."""
        images = DiskImages(len(keys), (spec.channels, spec.size, spec.size), fitting.stored_type(spec))
        for position, image in progress(self.read_images(keys, spec), len(keys)):
            images[position] = fitting.fit(image, spec)
            notes.add(image.name, image.notes)
        return images


def progress(items: Iterable[T], total: int) -> Iterable[T]:
    return tqdm(items, "reading", total, leave=False, unit="image", disable=None)


def row_keys(split: str, labels: Sequence[object]) -> Part:
    """The part of a source that holds arrays."""
    return {f"{split}/{row}": label for row, label in enumerate(labels)}


def rows_by_split(keys: Sequence[str]) -> dict[str, dict[int, int]]:
    """For keys from `row_keys`: in each split, the position among the keys of each row that is wanted."""
    wanted: dict[str, dict[int, int]] = {}
    for position, key in enumerate(keys):
        split, row = key.split("/")
        wanted.setdefault(split, {})[int(row)] = position
    return wanted


def spread(keys: list[str], count: int) -> list[str]:
    """So many of the keys, evenly from the first to the last."""
    return [keys[n] for n in np.unique(np.linspace(0, len(keys) - 1, min(count, len(keys))).round().astype(int))]
