"""Rotating, flipping, shifting and zooming whole batches on the device.

The random numbers are drawn on the host from a seed and a step, so they depend on neither device nor rank.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from filtra_cli.config.schema import AugmentConfig
from filtra_cli.symmetry.inputs import SIGNED_ZERO, InputFields
from filtra_cli.symmetry.planar import sharp_warp, warp

TEST_SEED = 2021  # every run rotates its held-out images alike, whatever its own seed
_AUGMENT_STREAM = 1  # keeps these random numbers apart from others of the same seed and step
_ALMOST_HALF = 0.499  # widens a range so that rounding gives its ends as often as the other whole numbers


class Transforms(NamedTuple):
    """One transform for each image: flip, then rotate, zoom and shift.

    Attributes:
        angle: The rotation in radians.
        mirror: Whether to flip left and right.
        zoom: The magnification.
        offset: The shift in pixels, shaped (image, 2).
        gain: The factor for the contrast, if it changes.
        mode: How to resample: a mode of `grid_sample`, or `sharp`.
        sharp: Which images are resampled as `sharp`, whatever the mode.
    """

    angle: np.ndarray
    mirror: np.ndarray
    zoom: np.ndarray
    offset: np.ndarray
    gain: np.ndarray | None = None
    mode: str = "bilinear"
    sharp: np.ndarray | None = None

    def select(self, rows: slice | np.ndarray) -> "Transforms":
        """The transforms of some of the images."""
        return Transforms(
            angle=self.angle[rows],
            mirror=self.mirror[rows],
            zoom=self.zoom[rows],
            offset=self.offset[rows],
            gain=None if self.gain is None else self.gain[rows],
            mode=self.mode,
            sharp=None if self.sharp is None else self.sharp[rows],
        )

    def sources(self) -> np.ndarray:
        """The affine maps from output pixels back to input pixels, shaped (image, 2, 3)."""
        cos = np.cos(self.angle)
        sin = np.sin(self.angle)
        sign = np.where(self.mirror, -1, 1)
        orthogonal = np.stack([sign * cos, sign * sin, -sin, cos], 1).reshape(-1, 2, 2)
        linear = orthogonal / self.zoom[:, None, None]
        translation = -linear @ self.offset[:, :, None]
        return np.concatenate([linear, translation], 2)


def _happens(draws: np.ndarray, probability: float) -> np.ndarray:
    """True with that probability, for draws that are uniform in [-1, 1)."""
    return (draws + 1) / 2 < probability


def training_transforms(augment: AugmentConfig, size: int, count: int, seed: int, step: int) -> Transforms:
    """Random transforms for the `count` images of a training step, which are `size` pixels wide."""
    # All nine rows are always drawn, so that switching one augmentation off leaves the others as they were.
    draws = np.random.RandomState([seed, _AUGMENT_STREAM, step]).uniform(-1, 1, (9, count))
    angle_draws, flip_draws, zoom_draws = draws[:3]
    shift_draws = draws[3:5]
    upright_draws, contrast_draws, quarter_turn_draws, sharp_draws = draws[5:]

    rotated = augment.rotate & ~_happens(upright_draws, augment.unturned)
    quarter_turn_angle = np.floor(2 * quarter_turn_draws) * np.pi / 2 if augment.quarter_turns else np.zeros(count)

    # Without a rotation, a shift by whole pixels keeps the image sharp: it is a padded crop.
    max_shift = augment.shift * size
    whole_pixel_shift = np.rint(shift_draws * (round(max_shift) + _ALMOST_HALF))
    shift = np.where(rotated | augment.subpixel, shift_draws * max_shift, whole_pixel_shift)

    return Transforms(
        angle=np.where(rotated, angle_draws * np.pi, quarter_turn_angle),
        mirror=(flip_draws > 0) & augment.mirror,
        zoom=1 + zoom_draws * augment.scale,
        offset=shift.T,
        gain=1 + contrast_draws * augment.contrast if augment.contrast else None,
        mode=augment.resampling,
        sharp=_happens(sharp_draws, augment.sharp) if augment.sharp else None,
    )


def held_out_transforms(positions: np.ndarray, rotate: bool, flip: bool, degrees: float | None = None) -> Transforms:
    """Fixed transforms for the images at these positions in their split. With `degrees`, all rotate by that angle."""
    count = len(positions)
    draws = np.random.RandomState(TEST_SEED).uniform(size=(positions.max() + 1, 2))
    angle_draws, flip_draws = draws[positions].T
    if degrees is not None:
        angle = np.full(count, np.radians(degrees))
    elif rotate:
        angle = angle_draws * 2 * np.pi
    else:
        angle = np.zeros(count)
    return Transforms(angle, mirror=(flip_draws < 0.5) & flip, zoom=np.ones(count), offset=np.zeros((count, 2)))


def _pins(device: torch.device) -> bool:
    """Whether uploads to this device go through pinned memory."""
    return device.type == "cuda"


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Upload a tensor; every upload of a batch goes through here. From pinned memory, the host need not wait."""
    if _pins(device):
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def with_contrast(images: Tensor, means: Tensor, gain: np.ndarray, inputs: InputFields | None = None) -> Tensor:
    """Stretch each image by its gain: scalars about `means`, shaped (image, channel, 1, 1), and vectors about zero."""
    if inputs is not None and not inputs.all_scalar:
        signed = send(torch.from_numpy(inputs.signed), images.device)
        means = torch.where(signed[:, None, None], SIGNED_ZERO, means)
    gains = send(torch.from_numpy(gain).float(), images.device)
    return torch.lerp(means, images, gains.view(-1, 1, 1, 1))


def mix_channels(centred: Tensor, transforms: Transforms, inputs: InputFields) -> Tensor:
    """Rotate and flip the values of a batch whose pixels have been moved, and add back its `inputs.origin`."""
    if inputs.all_scalar:
        return centred
    matrices = inputs.matrices(transforms.angle, transforms.mirror)
    mixed = torch.einsum("bcd,bdyx->bcyx", send(torch.from_numpy(matrices).float(), centred.device), centred)
    return mixed + send(torch.from_numpy(inputs.origin), centred.device)


def _resampled(images: Tensor, transforms: Transforms, fill: str, lowest: Tensor | float = 0) -> Tensor:
    """Move the pixels. A sharp warp overshoots, so its values are held between `lowest` and 1."""
    maps = send(torch.from_numpy(transforms.sources()).float(), images.device)
    if transforms.mode == "sharp":
        return sharp_warp(images, maps, fill).clamp(min=lowest).clamp_(max=1)
    warped = warp(images, maps, fill, transforms.mode)
    if transforms.sharp is not None and transforms.sharp.any():
        rows = send(torch.from_numpy(np.flatnonzero(transforms.sharp)), images.device)
        warped[rows] = sharp_warp(images[rows], maps[rows], fill).clamp(min=lowest).clamp_(max=1)
    return warped


def transformed(images: Tensor, transforms: Transforms, fill: str, inputs: InputFields | None = None) -> Tensor:
    """Apply the transforms to a batch in [0, 1]. `fill` is the padding mode for what lies outside an image.

    `inputs` says which channels rotate with the image. By default none does.
    """
    if transforms.gain is not None:
        images = with_contrast(images, images.mean((2, 3), keepdim=True), transforms.gain, inputs)
    if (transforms.sources() == np.eye(2, 3)).all():
        return images
    if inputs is None or inputs.all_scalar:
        return _resampled(images, transforms, fill)
    # About their origin, the fill `zeros` is the zero vector. No vector is longer than 1, so none is clipped.
    origin = send(torch.from_numpy(inputs.origin), images.device)
    centred = _resampled(images - origin, transforms, fill, lowest=-origin.sign())
    return mix_channels(centred, transforms, inputs)
