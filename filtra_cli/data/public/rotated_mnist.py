"""Rotated MNIST (Larochelle et al. 2007): from its own files where the user has them, or else remade from MNIST."""

from dataclasses import replace
from pathlib import Path
from typing import final

import numpy as np
import torch

from filtra_cli.config.datasets import SIZES
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.augment import Transforms
from filtra_cli.data.public.formats import read_amat
from filtra_cli.data.public.sources import Arrays, PublicSource, find, read_files
from filtra_cli.errors import InputError
from filtra_cli.symmetry.planar import warp

_ARCHIVE = "mnist_rotation_new.zip"
_FILES = {
    "train": "mnist_all_rotation_normalized_float_train_valid.amat",
    "test": "mnist_all_rotation_normalized_float_test.amat",
}
_SEED = 2007  # the remake is the same for everyone
_CHUNK_IMAGES = 1000  # rotated at a time, in float64


def _rotated(images: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """8-bit images shaped (image, 1, y, x), each rotated by its angle in radians."""
    count = len(images)
    transforms = Transforms(angles, np.zeros(count, bool), np.ones(count), np.zeros((count, 2)))
    image_chunks = torch.from_numpy(images).split(_CHUNK_IMAGES)
    source_chunks = torch.from_numpy(transforms.sources()).split(_CHUNK_IMAGES)
    rotated = [
        warp(chunk.double(), sources).round().byte() for chunk, sources in zip(image_chunks, source_chunks, strict=True)
    ]
    return torch.cat(rotated).numpy()


@final
class RotatedMnistSource(PublicSource):
    def __init__(self, root: Path | None, config: DataConfig) -> None:
        super().__init__(root, config)
        self.mnist = PublicSource(root, replace(config, name="mnist"))
        self.remake = find(self.root, self.dataset, [_ARCHIVE, *_FILES.values()]) is None
        if not self.remake:
            return
        other_files = sorted(self.root.glob("*.amat"))
        if other_files:
            raise InputError(
                f"{other_files[0]} is not the file wanted. Rotated MNIST is {' and '.join(_FILES.values())}."
            )
        self.warnings.append(
            f"This is a remake of rotated MNIST, made from MNIST, as {self.root} lacks {_ARCHIVE} and its .amat "
            "files. Its scores are not quite those of the benchmark."
        )

    def read(self, split: str) -> Arrays:
        if self.remake:
            return self._remade(split)
        files = read_files(self.root, self.dataset, [[_FILES[split]]], _ARCHIVE)
        if files is None:
            raise InputError(f"{self.root} has a part of rotated MNIST, but lacks {_FILES[split]}.")
        return read_amat(files[0].data, files[0].origin, self.spec.size)

    def _remade(self, split: str) -> Arrays:
        """Digits drawn from all of MNIST, each rotated once by a uniform angle. No digit is in both splits."""
        train_images, train_labels = self.mnist.arrays("train")
        test_images, test_labels = self.mnist.arrays("test")
        images = np.concatenate([train_images, test_images])
        labels = np.concatenate([train_labels, test_labels])

        train_size, test_size = SIZES[self.dataset]
        generator = np.random.RandomState(_SEED)
        digits = generator.permutation(len(labels))[: train_size + test_size]
        angles = generator.uniform(0, 2 * np.pi, len(digits))
        train_count = len(digits) * train_size // (train_size + test_size)
        rows = slice(train_count) if split == "train" else slice(train_count, None)
        return _rotated(images[digits[rows]], angles[rows]), labels[digits[rows]]
