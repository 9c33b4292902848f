"""Turning, mirroring, shifting and scaling whole batches on the device.

The draws are made on the host from a seed and a step, so they depend on neither device nor rank.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from filtra_cli.config.schema import AugmentConfig
from filtra_cli.symmetry.planar import sharp_warp, warp

TEST_SEED = 2021


class Transforms(NamedTuple):
    """For each image: mirrored or not, then turned by `angle` radians, zoomed, and moved by `offset` pixels.

    Its contrast is multiplied by `gain`, if there is one. It is resampled in the `mode`, which is one of
    `grid_sample`'s or `sharp`, unless it is marked as `sharp` itself.
    """

    angle: np.ndarray
    mirror: np.ndarray
    zoom: np.ndarray
    offset: np.ndarray
    gain: np.ndarray | None = None
    mode: str = "bilinear"
    sharp: np.ndarray | None = None

    def select(self, which: slice | np.ndarray) -> "Transforms":
        return Transforms(*(item[which] if isinstance(item, np.ndarray) else item for item in self))  # type: ignore[arg-type]

    def sources(self) -> np.ndarray:
        """The affine maps from output pixels back to input pixels."""
        cos, sin, sign = np.cos(self.angle), np.sin(self.angle), np.where(self.mirror, -1, 1)
        linear = np.stack([sign * cos, sign * sin, -sin, cos], 1).reshape(-1, 2, 2) / self.zoom[:, None, None]
        return np.concatenate([linear, -linear @ self.offset[:, :, None]], 2)


def training_transforms(augment: AugmentConfig, size: int, count: int, seed: int, step: int) -> Transforms:
    draws = np.random.RandomState([seed, 1, step]).uniform(-1, 1, (9, count))
    turned, receptive_radius = augment.rotate & ((draws[5] + 1) / 2 >= augment.unturned), augment.shift * size
    # Without a turn, whole-pixel shifts keep the image sharp: they are a padded crop.
    offset = np.where(
        turned | augment.subpixel,
        draws[3:5] * receptive_radius,
        np.rint(draws[3:5] * (round(receptive_radius) + 0.499)),
    ).T
    mirror, gain = (draws[1] > 0) & augment.mirror, 1 + draws[6] * augment.contrast if augment.contrast else None
    angle = np.where(turned, draws[0] * np.pi, np.floor(2 * draws[7]) * np.pi / 2 * augment.quarter_turns)
    sharp = (draws[8] + 1) / 2 < augment.sharp if augment.sharp else None
    return Transforms(angle, mirror, 1 + draws[2] * augment.scale, offset, gain, augment.resampling, sharp)


def held_out_transforms(positions: np.ndarray, turns: bool, mirrors: bool, degrees: float | None = None) -> Transforms:
    """Fixed poses for the images at these places in their split; or, given `degrees`, that turn for every one."""
    count, draws = len(positions), np.random.RandomState(TEST_SEED).uniform(size=(positions.max() + 1, 2))[positions]
    angle = draws[:, 0] * 2 * np.pi * turns if degrees is None else np.full(count, np.radians(degrees))
    return Transforms(angle, (draws[:, 1] < 0.5) & mirrors, np.ones(count), np.zeros((count, 2)))


def _pins(device: torch.device) -> bool:
    return device.type == "cuda"


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Every upload of a batch goes through here. From pinned memory, the host need not wait for it."""
    pinned = _pins(device)
    return (tensor.pin_memory() if pinned else tensor).to(device, non_blocking=pinned)


def transformed(images: Tensor, transforms: Transforms, fill: str) -> Tensor:
    sources = transforms.sources()
    if transforms.gain is not None:
        gain = send(torch.from_numpy(transforms.gain).float(), images.device)
        images = torch.lerp(images.mean((2, 3), keepdim=True), images, gain.view(-1, 1, 1, 1))
    if (sources == np.eye(2, 3)).all():
        return images
    maps = send(torch.from_numpy(sources).float(), images.device)
    if transforms.mode == "sharp":
        return sharp_warp(images, maps, fill).clamp(0, 1)
    moved = warp(images, maps, fill, transforms.mode)
    if transforms.sharp is not None and transforms.sharp.any():
        rows = send(torch.from_numpy(np.flatnonzero(transforms.sharp)), images.device)
        moved[rows] = sharp_warp(images[rows], maps[rows], fill).clamp(0, 1)
    return moved
