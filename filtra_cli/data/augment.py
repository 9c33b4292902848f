"""Turning, mirroring, shifting and scaling whole batches on the device.

The draws are made on the host from a seed and a step, so they depend on neither device nor rank.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from filtra_cli.config.schema import Config
from filtra_cli.data.datasets import Split
from filtra_cli.data.pixels import to_unit
from filtra_cli.symmetry.planar import warp

TEST_SEED = 2021


class Batch(NamedTuple):
    """`targets` are class numbers, or the direction (x, y) that was up."""

    images: Tensor
    targets: Tensor


class Poses(NamedTuple):
    """For each image: mirrored or not, then turned by `angle` radians, zoomed, and moved by `offset` pixels."""

    angle: np.ndarray
    mirror: np.ndarray
    zoom: np.ndarray
    offset: np.ndarray

    def select(self, which: slice | np.ndarray) -> "Poses":
        return Poses(*(values[which] for values in self))

    def sources(self) -> np.ndarray:
        """The affine maps from output pixels back to input pixels."""
        cos, sin, sign = np.cos(self.angle), np.sin(self.angle), np.where(self.mirror, -1, 1)
        linear = np.stack([sign * cos, sign * sin, -sin, cos], 1).reshape(-1, 2, 2) / self.zoom[:, None, None]
        return np.concatenate([linear, -linear @ self.offset[:, :, None]], 2)

    def directions(self) -> np.ndarray:
        return np.stack([-np.sin(self.angle), np.cos(self.angle)], 1)


def training_poses(config: Config, size: int, count: int, step: int) -> Poses:
    augment, draws = config.augment, np.random.RandomState([config.train.seed, 1, step]).uniform(-1, 1, (6, count))
    unturned = augment.unturned if config.task == "classify" else 0
    turned, reach = augment.rotate & ((draws[5] + 1) / 2 >= unturned), augment.shift * size
    # Without a turn, whole-pixel shifts keep the image sharp: they are a padded crop.
    offset = np.where(turned, draws[3:5] * reach, np.rint(draws[3:5] * (round(reach) + 0.499))).T
    return Poses(draws[0] * np.pi * turned, (draws[1] > 0) & augment.mirror, 1 + draws[2] * augment.scale, offset)


def held_out_poses(config: Config, split: Split, degrees: float | None = None) -> Poses:
    """Fixed poses for validation and test images; or, given `degrees`, that turn for every image."""
    draws = np.random.RandomState(TEST_SEED).uniform(size=(int(split.positions.max()) + 1, 2))[split.positions]
    angle = draws[:, 0] * 2 * np.pi * config.turns_test if degrees is None else np.full(len(split), np.radians(degrees))
    mirror = (draws[:, 1] < 0.5) & (config.turns_test and config.augment.mirror)
    return Poses(angle, mirror, np.ones(len(split)), np.zeros((len(split), 2)))


def _send(tensor: Tensor, device: torch.device) -> Tensor:
    pinned = device.type == "cuda"
    return (tensor.pin_memory() if pinned else tensor).to(device, non_blocking=pinned)


def make_batch(config: Config, split: Split, rows: np.ndarray, poses: Poses, device: torch.device) -> Batch:
    images, sources = _send(to_unit(split.images[rows]), device), poses.sources()
    if not (sources == np.eye(2, 3)).all():
        images = warp(images, _send(torch.from_numpy(sources).float(), device), config.augment.fill)
    targets = split.labels[rows] if config.task == "classify" else poses.directions().astype(np.float32)
    return Batch(images, _send(torch.from_numpy(targets), device))
