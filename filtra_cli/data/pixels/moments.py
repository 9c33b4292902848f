"""Each channel's mean and variance, shaped (2, channel), gathered a part at a time."""

from collections.abc import Iterable

import numpy as np


def moments_of(images: np.ndarray) -> np.ndarray:
    """Of a batch shaped (image, channel, y, x), which is used up. A faint band does not drown in its offset."""
    flat = images.reshape(*images.shape[:2], -1)
    origin = flat.mean((0, 2))
    flat -= origin[:, None]
    shift = flat.mean(2).mean(0, np.float64)
    return np.stack([origin + shift, np.square(flat, out=flat).mean(2).mean(0, np.float64) - shift**2])


def pooled(parts: Iterable[tuple[float, np.ndarray]]) -> np.ndarray:
    """The moments of a whole, from each part's weight and moments."""
    total, mean, variance = 0.0, np.zeros(1), np.zeros(1)
    for weight, (its_mean, its_variance) in parts:
        total += weight
        share, gap = weight / total, its_mean - mean
        mean, variance = mean + share * gap, (1 - share) * (variance + share * gap**2) + share * its_variance
    return np.stack([mean, np.maximum(variance, 0)])
