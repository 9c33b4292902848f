"""Choosing the test images that a figure shows."""

import numpy as np


def best_to_worst(errors: np.ndarray, count: int) -> list[int]:
    """The indices of up to `count` images, evenly spaced from the smallest error to the largest."""
    ranks = np.unique(np.linspace(0, len(errors) - 1, count).round().astype(int))
    return np.argsort(errors, kind="stable")[ranks].tolist()
