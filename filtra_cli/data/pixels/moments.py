"""Each channel's mean and variance, shaped (2, channel), gathered a part at a time."""

from collections.abc import Iterable

import numpy as np


def moments_of(images: np.ndarray) -> np.ndarray:
    """The moments of a batch shaped (image, channel, ...). The batch is overwritten.

    This is the corrected two-pass algorithm, which keeps a small variance exact beside a large mean.
    """
    pixels = images.reshape(*images.shape[:2], -1)
    rough_mean = pixels.mean((0, 2))
    pixels -= rough_mean[:, None]
    correction = pixels.mean(2).mean(0, np.float64)
    mean_square = np.square(pixels, out=pixels).mean(2).mean(0, np.float64)
    return np.stack([rough_mean + correction, mean_square - correction**2])


def pooled(parts: Iterable[tuple[float, np.ndarray]]) -> np.ndarray:
    """The moments of a whole from each part's weight and moments, by Chan's parallel update."""
    total_weight = 0.0
    mean = np.zeros(1)
    variance = np.zeros(1)
    for weight, (part_mean, part_variance) in parts:
        total_weight += weight
        fraction = weight / total_weight
        delta = part_mean - mean
        mean = mean + fraction * delta
        variance = (1 - fraction) * (variance + fraction * delta**2) + fraction * part_variance
    return np.stack([mean, np.maximum(variance, 0)])
