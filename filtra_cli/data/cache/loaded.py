"""Splits once they are loaded: their images and labels, checksums and statistics."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import final

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.cache.scenes import Scenes
from filtra_cli.data.pixels.fitting import to_unit
from filtra_cli.data.pixels.moments import moments_of, pooled
from filtra_cli.data.splitting.history import History
from filtra_cli.data.splitting.splits import Assignment
from filtra_cli.io.disk_cache import DiskImages

_CHUNK_IMAGES = 64  # read at a time, so that memory does not grow with the split


class Split(ABC):
    """The training, validation or test images.

    Attributes:
        positions: Each image's position in the split before `data.limit`. It fixes how a test image is rotated.
        groups: A number for each image, which related images have in common; or `None` if all are independent.
        names: What the user calls each image. Only a split that is loaded to be scored has them.
    """

    positions: np.ndarray
    groups: np.ndarray | None = None
    names: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.positions)

    def group_numbers(self) -> np.ndarray:
        """Each image's group, counted from 0. An interval must count these, and not the images."""
        return np.arange(len(self)) if self.groups is None else self.groups

    @abstractmethod
    def moments(self) -> np.ndarray:
        """Each channel's mean and variance, shaped (2, channel), with all images weighted equally."""

    @abstractmethod
    def checksum(self, start: int = 0) -> int:
        """A CRC-32 of the pixels and labels, continued from `start`. Checkpoints store it."""


@final
@dataclass(frozen=True)
class FittedSplit(Split):
    """Images that were fitted to one size, with a row of `labels` for each."""

    images: np.ndarray | DiskImages
    labels: np.ndarray
    positions: np.ndarray
    groups: np.ndarray | None = None
    names: Sequence[str] = ()

    def pieces(self) -> Iterator[np.ndarray]:
        """All images in order, a few at a time, as they are stored."""
        for rows in np.split(np.arange(len(self)), range(_CHUNK_IMAGES, len(self), _CHUNK_IMAGES)):
            yield self.images[rows]

    def moments(self) -> np.ndarray:
        return pooled((len(chunk), moments_of(to_unit(chunk).numpy())) for chunk in self.pieces())

    def checksum(self, start: int = 0) -> int:
        checksum = zlib.crc32(self.labels.tobytes(), start)
        for chunk in self.pieces():
            checksum = zlib.crc32(chunk.tobytes(), checksum)
        return checksum


@final
@dataclass(frozen=True)
class SceneSplit(Split):
    """Images at their own sizes, each with a label for every pixel."""

    scenes: Scenes
    positions: np.ndarray
    groups: np.ndarray | None = None
    names: Sequence[str] = ()

    def moments(self) -> np.ndarray:
        return self.scenes.moments()

    def checksum(self, start: int = 0) -> int:
        zero_labels = bytes(8 * len(self))  # stored checksums count an int64 zero for each image
        return zlib.crc32(zero_labels + self.scenes.checksum.to_bytes(4), start)


@dataclass(frozen=True)
class UnlabelledSet:
    """Images without labels, in the order of their hashes.

    Attributes:
        labelled: By name, the class of each image that `data.more_labels` moved to the training split.
        left_out: How many images were left out, by the reason.
        checksum: A CRC-32 of the images' hashes.
    """

    images: DiskImages
    names: list[str]
    labelled: dict[str, str]
    left_out: dict[str, int]
    checksum: int

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class Dataset:
    """All the data of a run.

    Attributes:
        remake: For a benchmark that can be remade from other data, whether this is the remake.
        history: Every image that the network will have seen. Public data sets have none.
        areas: Where each area lies and its split, if large images were cut into areas.
        pool: The unlabelled images, if there are any.
    """

    spec: DataSpec
    assignment: Assignment
    train: Split
    val: Split
    test: Split
    warnings: list[str]
    remake: bool | None = None
    history: History | None = None
    areas: Sequence[Mapping[str, object]] = ()
    pool: UnlabelledSet | None = None

    def fingerprint(self) -> int:
        """A checksum of the pixels and labels that training sees."""
        unlabelled_checksum = 0 if self.pool is None else self.pool.checksum
        return self.val.checksum(self.train.checksum(unlabelled_checksum))
