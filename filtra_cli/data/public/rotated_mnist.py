"""Rotated MNIST (Larochelle et al. 2007): from its own files where the user has them, or else remade from MNIST."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from filtra_cli.config.datasets import SIZES
from filtra_cli.config.schema import DataConfig
from filtra_cli.data import augment
from filtra_cli.data.public.formats import read_amat
from filtra_cli.data.public.sources import Arrays, PublicSource, find, read_files
from filtra_cli.errors import InputError
from filtra_cli.symmetry.planar import warp

_ARCHIVE, _SEED = "mnist_rotation_new.zip", 2007
_FILES = {
    "train": "mnist_all_rotation_normalized_float_train_valid.amat",
    "test": "mnist_all_rotation_normalized_float_test.amat",
}


class RotatedMnistSource(PublicSource):
    def __init__(self, root: Path | None, config: DataConfig) -> None:
        super().__init__(root, config)
        self.remake = find(self.root, self.dataset, [_ARCHIVE, *_FILES.values()]) is None
        self.mnist = PublicSource(root, replace(config, name="mnist"))
        if self.remake:
            if strays := sorted(self.root.glob("*.amat")):
                raise InputError(
                    f"{strays[0]} is not the file wanted. Rotated MNIST is {' and '.join(_FILES.values())}."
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
        return read_amat(*files[0], self.spec.size)

    def _remade(self, split: str) -> Arrays:
        """Digits drawn from all of MNIST, each turned once by a uniform angle. No digit is in both splits."""
        images, labels = map(np.concatenate, zip(*map(self.mnist.arrays, _FILES), strict=True))
        generator, (train, test) = np.random.RandomState(_SEED), SIZES[self.dataset]
        order = generator.permutation(len(labels))[: train + test]
        cut = len(order) * train // (train + test)
        angles, part = generator.uniform(0, 2 * np.pi, len(order)), slice(cut) if split == "train" else slice(cut, None)
        transforms = augment.Transforms(
            angles, np.zeros(len(order), bool), np.ones(len(order)), np.zeros((len(order), 2))
        )
        pieces = zip(
            torch.from_numpy(images[order[part]]).split(1000),
            torch.from_numpy(transforms.select(part).sources()).split(1000),
            strict=True,
        )
        turned = [warp(piece.double(), sources).round().byte() for piece, sources in pieces]
        return torch.cat(turned).numpy(), labels[order[part]]
