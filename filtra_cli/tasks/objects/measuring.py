"""Sizes and places of the objects in a label image. Each result has a value for every number, from 0."""

from collections.abc import Sequence
from itertools import compress

import numpy as np


def areas(ids: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(ids[ids > 0], minlength=count + 1)


def touches_edge(ids: np.ndarray, count: int, sides: Sequence[bool] = (True,) * 4, depth: int = 1) -> np.ndarray:
    """`sides` chooses among the top, left, bottom and right, each that many pixels deep."""
    rims = compress((ids[:depth], ids[:, :depth], ids[-depth:], ids[:, -depth:]), sides)
    return sum((areas(rim, count) for rim in rims), np.zeros(count + 1)) > 0


def widths(ids: np.ndarray, count: int) -> np.ndarray:
    """Four times the area over the outline: a disk's diameter, and twice the width of a thread."""
    padded, outline = np.pad(ids, 1), np.zeros(count + 1)
    for side in (padded[2:, 1:-1], padded[:-2, 1:-1], padded[1:-1, 2:], padded[1:-1, :-2]):
        outline += areas(ids[ids != side], count)
    return 4 * areas(ids, count) / (outline * np.pi / 4).clip(1)


def means(ids: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """Of values shaped (channel, y, x), as (channel, number)."""
    inside = ids > 0
    numbers = ids[inside]
    sums = np.array([np.bincount(numbers, channel[inside], count + 1) for channel in values]).reshape(-1, count + 1)
    return sums / np.bincount(numbers, minlength=count + 1).clip(1)


def centres(ids: np.ndarray, count: int) -> np.ndarray:
    """The x and the y of the centres of area, from the image's top left corner."""
    rows, cols = ids.shape
    across, down = np.arange(cols) + 0.5, np.arange(rows)[:, None] + 0.5
    return np.concatenate([means(ids, count, np.broadcast_to(axis, (1, rows, cols))) for axis in (across, down)])
