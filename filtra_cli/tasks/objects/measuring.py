"""Sizes and places of the objects in a label image. Imports no torch.

`ids` is the label image, and `count` its largest id. Each result has a value for every id from 0 to `count`.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np


def areas(ids: np.ndarray, count: int) -> np.ndarray:
    """In pixels. The background's is given as 0."""
    return np.bincount(ids[ids > 0], minlength=count + 1)


def touches_edge(ids: np.ndarray, count: int, sides: Sequence[bool] = (True,) * 4, depth: int = 1) -> np.ndarray:
    """Whether an object lies within `depth` pixels of one of the chosen `sides`: top, left, bottom and right."""
    borders = [ids[:depth], ids[:, :depth], ids[-depth:], ids[:, -depth:]]
    touches = np.zeros(count + 1, bool)
    for border in compress(borders, sides):
        touches |= areas(border, count) > 0
    return touches


def widths(ids: np.ndarray, count: int) -> np.ndarray:
    """Four times the area over the perimeter. That is a disk's diameter, and twice the width of a thread."""
    padded = np.pad(ids, 1)
    pixel_edges = np.zeros(count + 1)
    for neighbour in (padded[2:, 1:-1], padded[:-2, 1:-1], padded[1:-1, 2:], padded[1:-1, :-2]):
        pixel_edges += areas(ids[ids != neighbour], count)
    perimeters = pixel_edges * np.pi / 4  # Crofton's formula: a staircase is 4/π times as long, on average
    return 4 * areas(ids, count) / perimeters.clip(1)


def means(ids: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """The mean over each object of values shaped (channel, y, x), shaped (channel, id)."""
    inside = ids > 0
    pixel_ids = ids[inside]
    sums = np.empty((len(values), count + 1))
    for channel, plane in enumerate(values):
        sums[channel] = np.bincount(pixel_ids, weights=plane[inside], minlength=count + 1)
    return sums / np.bincount(pixel_ids, minlength=count + 1).clip(1)


def centres(ids: np.ndarray, count: int) -> np.ndarray:
    """The centroids, shaped (2, id): x and y in pixels from the image's top left corner."""
    height, width = ids.shape
    x = np.broadcast_to(np.arange(width) + 0.5, (1, height, width))
    y = np.broadcast_to(np.arange(height)[:, None] + 0.5, (1, height, width))
    return np.concatenate([means(ids, count, x), means(ids, count, y)])
