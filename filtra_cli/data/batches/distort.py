"""Strong augmentation of what an equivariant network does not know already: colour, sharpness and missing parts.

The draws are made on the host, and the work is done on the device. Images have any number of channels.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.data.augment import send


def draws(count: int, channels: int, generator: np.random.RandomState) -> np.ndarray:
    return generator.uniform(-1, 1, (count, 7 + channels, 1, 1))


def distorted(images: Tensor, drawn: np.ndarray) -> Tensor:
    _, channels, side, _ = images.shape
    amounts = send(torch.from_numpy(drawn).float(), images.device).split([1] * 7 + [channels], 1)
    saturation, contrast, brightness, blur, row, col, hole, tint = amounts
    images = torch.lerp(images.mean(1, keepdim=True), images, 1 + 0.5 * saturation)
    mean = images.mean((2, 3), keepdim=True)
    images = torch.lerp(mean, images, (0.4 * contrast).exp()) * (0.2 * brightness + 0.05 * tint).exp()
    images = torch.lerp(images, F.avg_pool2d(F.pad(images, [1] * 4, "replicate"), 3, 1), blur)
    places, receptive_radius = (
        (torch.arange(side, device=images.device) + 0.5) * (2 / side) - 1,
        0.4 * hole.abs().sqrt(),
    )
    inside = ((places[:, None] - row).abs() < receptive_radius) & ((places - col).abs() < receptive_radius)
    return torch.where(inside, mean, images).clamp(0, 1)
