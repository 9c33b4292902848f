"""Finding each image's nearest neighbours, and telling its copies among them from mere look-alikes.

A distance alone cannot tell a copy from a look-alike, such as another handwritten 1 or the next frame of a fixed
camera. So copies must also pass a ratio test (Lowe 2004): they are much nearer to each other than to any other
image. Look-alikes have no such gap, and so never chain into a large group.

Distances are between descriptors of length 1.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

MAX_COPY_DISTANCE = 0.2  # a correlation of 0.98
_MIN_GAP_RATIO = 3  # the nearest other image is this many times as far away as the furthest copy
_NEIGHBOURS = 32  # that are kept for each image, and so the size of the largest set of copies
_MIN_SETS = 5  # a set of more than a fifth of the data is a kind of image, and not the copies of one
_ALWAYS_ALLOWED_SIZE = 3  # but even tiny data can hold an image three times
_ROUNDING_NOISE = 0.005  # distances below this are those of float16

# The search is a forest of random projection trees (Dasgupta and Freund 2008), whose leaves are searched in full.
_TREES = 8
_LEAF_SIZE = 128


class Neighbours(NamedTuple):
    """For each image, the rows of the nearest others and their distances, nearest first. Vacant places are at +∞."""

    rows: np.ndarray
    distances: np.ndarray


def distance_at(correlations: np.ndarray) -> np.ndarray:
    """The distance between descriptors that correlate so."""
    return np.sqrt((2 - 2 * correlations).clip(_ROUNDING_NOISE**2))


def _leaves(features: np.ndarray, rows: np.ndarray, generator: np.random.RandomState) -> Iterator[np.ndarray]:
    """The rows in each leaf of one tree, which halves them along a random direction at every node."""
    if len(rows) <= _LEAF_SIZE:
        yield rows
        return
    direction = generator.standard_normal(features.shape[1:]).astype(np.float32)
    for half in np.array_split(rows[np.argsort(features[rows] @ direction)], 2):
        yield from _leaves(features, half, generator)


def nearest_neighbours(features: np.ndarray, correlations_among: Callable[[np.ndarray], np.ndarray]) -> Neighbours:
    """The approximate nearest neighbours of each image.

    Args:
        features: A row for each image, by which the trees sort. Copies must have nearly the same.
        correlations_among: Gives the correlation of each two of some rows, as a square matrix.
    """
    count = len(features)
    rows = np.full((count, _NEIGHBOURS), -1, np.int32)
    distances = np.full((count, _NEIGHBOURS), np.inf, np.float32)
    generator = np.random.RandomState(0)
    for _ in range(_TREES if count > _LEAF_SIZE else 1):
        for leaf in _leaves(features, np.arange(count), generator):
            leaf_distances = distance_at(correlations_among(leaf))
            np.fill_diagonal(leaf_distances, np.inf)
            met_again = np.isin(rows[leaf], leaf, kind="sort")
            earlier_distances = np.where(met_again, np.inf, distances[leaf])
            all_distances = np.hstack([earlier_distances, leaf_distances])
            all_rows = np.hstack([rows[leaf], np.tile(leaf, (len(leaf), 1))])
            nearest = np.argsort(all_distances, axis=1)[:, :_NEIGHBOURS]
            distances[leaf] = np.take_along_axis(all_distances, nearest, 1)
            rows[leaf] = np.take_along_axis(all_rows, nearest, 1)
    return Neighbours(rows, distances)


def sets_of_copies(neighbours: Neighbours, dataset_size: int, needs_other_image: bool) -> list[list[int]]:
    """The rows of each set of images that passes the ratio test.

    With no other image at all there is no gap to see. Such a set passes unless it `needs_other_image`.
    """
    max_size = min(_NEIGHBOURS, max(_ALWAYS_ALLOWED_SIZE, dataset_size // _MIN_SETS))
    last_copy = neighbours.distances[:, : max_size - 1]
    first_other = neighbours.distances[:, 1:max_size]
    is_gap = (last_copy <= MAX_COPY_DISTANCE) & (first_other >= _MIN_GAP_RATIO * last_copy)
    if needs_other_image:
        is_gap &= np.isfinite(first_other)
    sets = set()
    for row in np.flatnonzero(is_gap.any(1)).tolist():
        copy_count = np.flatnonzero(is_gap[row])[-1] + 1
        members = [row, *neighbours.rows[row, :copy_count].tolist()]
        sets.add(tuple(sorted(members)))
    return [list(members) for members in sorted(sets)]
