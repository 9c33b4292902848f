"""Splits once they are loaded: their images and labels, checksums and statistics."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.batches.scenes import Scenes
from filtra_cli.data.pixels.fitting import to_unit
from filtra_cli.data.pixels.moments import moments_of, pooled
from filtra_cli.data.sources.base import Images
from filtra_cli.data.survey.splits import Assignment

_PIECE = 64


@dataclass(frozen=True)
class Split:
    """`positions` are the images' places in the split before any limit; they fix how test images are turned."""

    images: Images
    labels: np.ndarray
    positions: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def scenes(self) -> Scenes:
        """The images, if they have masks and so kept their own sizes."""
        assert isinstance(self.images, Scenes)
        return self.images

    def fitted(self, rows: np.ndarray) -> np.ndarray:
        """Some of the images, if they were fitted to one size."""
        assert not isinstance(self.images, Scenes)
        return self.images[rows]

    def pieces(self) -> Iterator[np.ndarray]:
        return map(self.fitted, np.split(np.arange(len(self)), range(_PIECE, len(self), _PIECE)))

    def moments(self) -> np.ndarray:
        """Each channel's mean and variance, with all images counting alike."""
        if isinstance(self.images, Scenes):
            return pooled((1, self.scenes[position].moments) for position in range(len(self)))
        return pooled((len(piece), moments_of(to_unit(piece).numpy())) for piece in self.pieces())

    def checksum(self, start: int = 0) -> int:
        checksum = zlib.crc32(self.labels.tobytes(), start)
        if isinstance(self.images, Scenes):
            return zlib.crc32(self.images.checksum.to_bytes(4), checksum)
        for piece in self.pieces():
            checksum = zlib.crc32(piece.tobytes(), checksum)
        return checksum


@dataclass(frozen=True)
class Dataset:
    spec: DataSpec
    assignment: Assignment
    train: Split
    val: Split
    test: Split
    notices: list[str]
    remake: bool | None = None

    def fingerprint(self) -> int:
        """A checksum of the pixels and labels that training sees."""
        return self.val.checksum(self.train.checksum())
