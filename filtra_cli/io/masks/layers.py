"""Merging a mask that has a file or a channel for each object or class."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Layer(NamedTuple):
    """A file or a channel, with its set pixels shaped (y, x)."""

    name: str
    is_set: np.ndarray


class Overlap(NamedTuple):
    """Two layers by name, and the fraction of the smaller that lies inside the larger, which may hide it."""

    fraction: float
    is_hidden: bool
    smaller: str
    larger: str


class Merged(NamedTuple):
    """`numbers` has for each pixel the number from 1 of the last layer that is set, or 0."""

    numbers: np.ndarray
    is_contested: np.ndarray  # set in several layers
    overlap: Overlap | None  # the greatest


def merge(layers: Iterable[Layer], shape: tuple[int, ...]) -> Merged:
    """Paint the layers over each other. Only one is held at a time."""
    numbers = np.zeros(shape, np.int32)
    is_contested = np.zeros(shape, bool)
    areas_and_names: list[tuple[int, str]] = []
    overlaps = []
    for name, is_set in layers:
        covered = numbers[is_set]
        areas_and_names.append((len(covered), name))
        for number, pixels in zip(*np.unique(covered[covered > 0], return_counts=True), strict=True):
            (smaller_area, smaller), (_, larger) = sorted([areas_and_names[number - 1], areas_and_names[-1]])
            overlaps.append(Overlap(pixels / smaller_area, larger == name, smaller, larger))
        is_contested[is_set] = covered > 0
        numbers[is_set] = len(areas_and_names)
    return Merged(numbers, is_contested, max(overlaps, default=None))
