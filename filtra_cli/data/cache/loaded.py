"""Splits once they are loaded: their images and labels, checksums and statistics."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.cache.scenes import Scenes
from filtra_cli.data.pixels.fitting import to_unit
from filtra_cli.data.pixels.moments import moments_of, pooled
from filtra_cli.data.splitting.history import History
from filtra_cli.data.splitting.splits import Assignment
from filtra_cli.io.disk_cache import DiskImages

_PIECE = 64


class Split(ABC):
    """`positions` are the images' places in the split before any limit; they fix how test images are turned."""

    positions: np.ndarray

    def __len__(self) -> int:
        return len(self.positions)

    @abstractmethod
    def moments(self) -> np.ndarray:
        """Each channel's mean and variance, with all images counting alike."""

    @abstractmethod
    def checksum(self, start: int = 0) -> int: ...


@dataclass(frozen=True)
class FittedSplit(Split):
    """Images that were fitted to one size, with a row of `labels` for each."""

    images: np.ndarray | DiskImages
    labels: np.ndarray
    positions: np.ndarray

    def pieces(self) -> Iterator[np.ndarray]:
        return (self.images[rows] for rows in np.split(np.arange(len(self)), range(_PIECE, len(self), _PIECE)))

    def moments(self) -> np.ndarray:
        return pooled((len(piece), moments_of(to_unit(piece).numpy())) for piece in self.pieces())

    def checksum(self, start: int = 0) -> int:
        checksum = zlib.crc32(self.labels.tobytes(), start)
        for piece in self.pieces():
            checksum = zlib.crc32(piece.tobytes(), checksum)
        return checksum


@dataclass(frozen=True)
class SceneSplit(Split):
    """Images at their own sizes, each with a label for every pixel."""

    scenes: Scenes
    positions: np.ndarray

    def moments(self) -> np.ndarray:
        return self.scenes.moments()

    def checksum(self, start: int = 0) -> int:
        return zlib.crc32(bytes(8 * len(self)) + self.scenes.checksum.to_bytes(4), start)


@dataclass(frozen=True)
class UnlabelledSet:
    """Images without labels, in an order that their content decides. `labelled` has the class of others, by name."""

    images: DiskImages
    names: list[str]
    labelled: dict[str, str]
    left_out: dict[str, int]
    checksum: int

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class Dataset:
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
        return self.val.checksum(self.train.checksum(0 if self.pool is None else self.pool.checksum))
