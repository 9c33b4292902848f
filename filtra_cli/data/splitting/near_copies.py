"""Finding near copies: an image that was saved again, resized or brightened, perhaps with quarter turns and flips.

Images are compared by small grey thumbnails. A distance alone cannot tell a copy from a look-alike, such as another
handwritten 1 or the next frame of a fixed camera. So copies must also pass a ratio test (Lowe 2004): they are much
nearer to each other than to any other image. Look-alikes have no such gap, and so never chain into a large group.
"""

import math
from collections.abc import Iterator

import numpy as np
from PIL import Image
from scipy.fft import dctn

from filtra_cli.io.images import ImageData

THUMBNAIL_SIDE = 16
_MAX_SAMPLED_SIDE = 512  # a larger image is first thinned to about this, which leaves a thousand pixels to a cell
_MAX_DISTANCE = 0.2  # between thumbnails of length 1; it is a correlation of 0.98
_MIN_GAP_RATIO = 3  # the nearest other image is this many times as far away as the furthest copy
_NEIGHBOURS = 32  # that are kept for each image, and so the size of the largest set of copies
_MIN_SETS = 5  # a set of more than a fifth of the data is a kind of image, and not the copies of one
_ALWAYS_ALLOWED_SIZE = 3  # but even tiny data can hold an image three times
_ROUNDING_NOISE = 0.005  # distances below this are those of float16

# The search is a forest of random projection trees (Dasgupta and Freund 2008), whose leaves are searched in full.
_TREES = 8
_LEAF_SIZE = 128
_FREQUENCIES = 6  # of the cosine transform along each axis, by which the trees sort
_CHUNK_IMAGES = 1024  # transformed at a time


def thumbnail(image: ImageData) -> np.ndarray:
    """A square grey thumbnail with mean 0 and length 1, which brightness and contrast do not change; or zeros."""
    step = max(1, min(image.values.shape[1:]) // _MAX_SAMPLED_SIDE)
    thinned = slice(None, None, step)
    values = image.values[:, thinned, thinned]
    missing = image.missing(thinned, thinned)
    if missing is not None:
        values = np.where(missing, 0 if missing.all() else values[~missing].mean(dtype=np.float64), values)
    grey = values.mean(0, np.float32)
    grey -= grey.min()  # so that a constant image is exactly zero
    resized = Image.fromarray(grey).resize((THUMBNAIL_SIDE, THUMBNAIL_SIDE), Image.Resampling.BILINEAR)
    centred = np.asarray(resized, np.float64)
    centred = centred - centred.mean()
    length = np.linalg.norm(centred)
    return centred / length if length > 0 else centred


def _invariants(thumbnails: np.ndarray) -> np.ndarray:
    """Features that flips and quarter turns do not change: sizes of cosine coefficients, sorted across the diagonal."""
    coefficients = dctn(thumbnails.astype(np.float32), axes=(1, 2), norm="ortho")
    sizes = np.abs(coefficients[:, :_FREQUENCIES, :_FREQUENCIES])
    transposed = sizes.swapaxes(1, 2)
    features = np.triu(np.maximum(sizes, transposed)) + np.tril(np.minimum(sizes, transposed), -1)
    return features.reshape(len(features), -1)


def _leaves(features: np.ndarray, rows: np.ndarray, generator: np.random.RandomState) -> Iterator[np.ndarray]:
    """The rows in each leaf of one tree, which halves them along a random direction at every node."""
    if len(rows) <= _LEAF_SIZE:
        yield rows
        return
    direction = generator.standard_normal(features.shape[1:]).astype(np.float32)
    for half in np.array_split(rows[np.argsort(features[rows] @ direction)], 2):
        yield from _leaves(features, half, generator)


def _distances(thumbnails: np.ndarray) -> np.ndarray:
    """Between each two thumbnails, in the best of the eight orientations. A thumbnail is infinitely far from itself."""
    thumbnails = thumbnails.astype(np.float32)
    thumbnails /= np.linalg.norm(thumbnails, axis=(1, 2), keepdims=True)  # again, since float16 has rounded them
    count = len(thumbnails)
    correlations = np.full((count, count), -1, np.float32)
    for flipped in (thumbnails, thumbnails[:, ::-1]):
        for quarter_turns in range(4):
            oriented = np.rot90(flipped, quarter_turns, (1, 2)).reshape(count, -1)
            np.maximum(correlations, thumbnails.reshape(count, -1) @ oriented.T, out=correlations)
    distances = np.sqrt((2 - 2 * correlations).clip(_ROUNDING_NOISE**2))
    np.fill_diagonal(distances, np.inf)
    return distances


def _nearest_neighbours(thumbnails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each thumbnail's approximate nearest neighbours and their distances, nearest first. Vacant places are at +∞."""
    count = len(thumbnails)
    chunks = np.array_split(thumbnails, math.ceil(count / _CHUNK_IMAGES))
    features = np.concatenate([_invariants(chunk) for chunk in chunks])
    neighbours = np.full((count, _NEIGHBOURS), -1, np.int32)
    distances = np.full((count, _NEIGHBOURS), np.inf, np.float32)
    generator = np.random.RandomState(0)
    for _ in range(_TREES if count > _LEAF_SIZE else 1):
        for leaf in _leaves(features, np.arange(count), generator):
            met_again = np.isin(neighbours[leaf], leaf, kind="sort")
            earlier_distances = np.where(met_again, np.inf, distances[leaf])
            all_distances = np.hstack([earlier_distances, _distances(thumbnails[leaf])])
            all_neighbours = np.hstack([neighbours[leaf], np.tile(leaf, (len(leaf), 1))])
            nearest = np.argsort(all_distances, axis=1)[:, :_NEIGHBOURS]
            distances[leaf] = np.take_along_axis(all_distances, nearest, 1)
            neighbours[leaf] = np.take_along_axis(all_neighbours, nearest, 1)
    return neighbours, distances


def near_copies(thumbnails: np.ndarray, dataset_size: int) -> list[list[int]]:
    """The rows of each set of near copies among thumbnails, which are from a data set of so many images."""
    rows = np.flatnonzero(thumbnails.any((1, 2)))
    if len(rows) < 2:
        return []
    neighbours, distances = _nearest_neighbours(thumbnails[rows])
    max_size = min(_NEIGHBOURS, max(_ALWAYS_ALLOWED_SIZE, dataset_size // _MIN_SETS))
    last_copy = distances[:, : max_size - 1]
    first_other = distances[:, 1:max_size]
    # With no other image at all there is no gap to see, unless these are only a part of the data.
    can_compare = np.isfinite(first_other) | (len(thumbnails) < dataset_size)
    is_gap = (last_copy <= _MAX_DISTANCE) & (first_other >= _MIN_GAP_RATIO * last_copy) & can_compare
    sets = set()
    for index in np.flatnonzero(is_gap.any(1)):
        copy_count = np.flatnonzero(is_gap[index])[-1] + 1
        members = rows[[index, *neighbours[index, :copy_count]]]
        sets.add(tuple(sorted(members.tolist())))
    return [list(members) for members in sorted(sets)]
