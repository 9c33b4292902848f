"""What every kind of data source offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from tqdm import tqdm

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.pixels import fitting
from filtra_cli.data.pixels.matching import Matcher
from filtra_cli.data.split_names import SPLITS
from filtra_cli.errors import InputError
from filtra_cli.io.disk_cache import DiskImages
from filtra_cli.io.images import ImageData
from filtra_cli.io.images.raster import Box
from filtra_cli.messages import WarningLog

T = TypeVar("T")

# The label of each image in a split, by key. A key names an image, and stays the same when the data set moves.
Part = dict[str, Any]


class Area(NamedTuple):
    """A box in the image with that key. It counts as an image of its own."""

    image: str
    box: Box


class SceneHashes(NamedTuple):
    """Two hashes of an image that is cut into areas. Only `oriented` changes if the image is rotated or flipped."""

    content: int
    oriented: int


class Untrainable(InputError):
    """The files can be read, but no network can be trained on them as they are labelled."""


class Source(ABC):
    """A data set's images and labels, before they are decoded.

    Attributes:
        parts: The labels by key, for each split that the data itself declares.
        areas: The keys that stand for a part of an image.
        groups: The group, such as a patient, of each key that has one.
        names_groups: Whether the user names those, so that a name means the same group in other data.
        label_heading: What a table calls the column, or columns, that the labels come from.
        skipped: The reason for each file that is left out.
        warnings: All warnings about the data, from discovery to loading. Nothing here prints them; the command does.
        fixed_spec: The spec of a public data set. That of other data follows from its images.
        samples: Whether a sample may stand for an image that is too large to hold.
        merges_grey: Whether three equal bands count as one.
        remake: For a benchmark that can be remade from other data, whether this is the remake.
        matcher: If a trained network is scored on this data, what brings each image to its training images.
    """

    fixed_spec: DataSpec | None = None
    samples = False
    merges_grey = False
    names_groups = False
    label_heading = "label"
    remake: bool | None = None
    matcher: Matcher | None = None

    def __init__(self, config: DataConfig) -> None:
        self.config = config
        self.parts: dict[str, Part] = {}
        self.areas: dict[str, Area] = {}
        self.groups: dict[str, str] = {}
        self.skipped: dict[str, str] = {}
        self.warnings: list[str] = []

    def warn(self, *messages: str) -> None:
        self.warnings += messages

    def part(self, split: str) -> Part:
        """The images that the source itself puts in a split. One with no splits has only `train`."""
        return self.parts.get(split, {})

    def everything(self) -> Part:
        """The images of all splits."""
        return {key: label for split in SPLITS for key, label in self.part(split).items()}

    def class_order(self, names: Iterable[str]) -> tuple[str, ...]:
        """The classes in the order of the network's outputs."""
        return tuple(sorted(names))

    def name(self, key: str) -> str:
        """What the user calls an image."""
        return key

    def files(self) -> list[str]:
        """The files that it reads images and masks from."""
        return []

    def statistics_keys(self, keys: Sequence[str]) -> Sequence[str]:
        """The keys from which to gather statistics: all, or a sample if there are too many to read."""
        return keys

    def scene_hashes(self, image: str) -> SceneHashes:
        """The hashes of an image that has `areas`."""
        raise NotImplementedError

    def apply_split(self, assignment: dict[str, list[str]]) -> list[dict[str, Any]]:
        """Tell the source its split, before it is loaded. It returns a record of each area."""
        return []

    @abstractmethod
    def read_images(self, keys: Sequence[str], spec: DataSpec | None = None) -> Iterator[tuple[int, ImageData]]:
        """The images in any order, each with its key's position; read as a run with that spec reads them."""

    def load(self, keys: Sequence[str], spec: DataSpec, file_warnings: WarningLog) -> np.ndarray | DiskImages:
        """These images, fitted to the spec. Every one is decoded now, so a corrupt one is named at once."""
        dtype = fitting.stored_type(spec) if self.matcher is None else np.float32
        images = DiskImages(len(keys), (spec.channels, spec.size, spec.size), dtype)
        for position, image in progress(self.read_images(keys, spec), len(keys)):
            if self.matcher is None:
                images[position] = fitting.fit(image, spec)
            else:
                images[position] = fitting.fit_unit(self.matcher.whole_image(image))
            file_warnings.add(image.name, image.file_warnings)
        return images


def progress(items: Iterable[T], total: int) -> Iterable[T]:
    """The items, with a progress bar if there is a terminal."""
    return tqdm(items, "reading", total, leave=False, unit="image", disable=None)


def row_keys(split: str, labels: Sequence[object]) -> Part:
    """The part of a source that holds arrays. Its keys are `SPLIT/ROW`."""
    return {f"{split}/{row}": label for row, label in enumerate(labels)}


def rows_by_split(keys: Sequence[str]) -> dict[str, dict[int, int]]:
    """For keys of the form `SPLIT/ROW`: by split and then by row, the key's position in `keys`."""
    positions: dict[str, dict[int, int]] = {}
    for position, key in enumerate(keys):
        split, row = key.split("/")
        positions.setdefault(split, {})[int(row)] = position
    return positions


def spread(keys: list[str], count: int) -> list[str]:
    """At most `count` of the keys, evenly spaced from the first to the last."""
    positions = np.linspace(0, len(keys) - 1, min(count, len(keys))).round().astype(int)
    return [keys[position] for position in np.unique(positions)]
