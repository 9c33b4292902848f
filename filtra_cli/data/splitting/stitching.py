"""Finding crops of one image that overlap, from the pixels that they share, and placing them in a mosaic.

Every small window of an image gets a hash, which quarter turns and flips do not change. The windows with the lowest
hashes are its anchors (a MinHash sketch), so two crops choose the same ones where they overlap. They are stitched
only if all of their common part agrees, so a scale bar or a logo joins nothing.

A position is (y, x) from the image's centre in half pixels, so that it is whole, and rotates as a vector.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from filtra_cli.data.splitting.overlaps import Footprint
from filtra_cli.io.images import ImageData

_ANCHORS = 48  # about five of which lie in an overlap of a tenth
_CANDIDATES = 4 * _ANCHORS  # the lowest hashes, of which those of flat or repeated windows are dropped
_WINDOW = 8  # pixels a side
_INNER = _WINDOW - 2  # the pixels whose neighbours are in the window too
_MIN_DISTINCT_PIXELS = _INNER**2 // 2  # a flatter window may be the same in two images by chance
_MIN_SHARED_ANCHORS = 3  # two would fit a mirror image as well
_MIN_AGREEMENT = 0.7  # of the anchors in the common part. JPEG changes the pixels along a tile's edge
_MAX_PIXELS = 2048**2  # a larger image is a scene, and not a tile of one
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2 ** 64 over the golden ratio, as in Fibonacci hashing

# The anchors come in rising order of their hashes, and `count` of the places are filled.
SKETCH = np.dtype([("count", "i2"), ("shape", "i4", 2), ("hashes", "u8", _ANCHORS), ("positions", "i4", (_ANCHORS, 2))])

_ORIENTATIONS = [np.diag(signs)[:, axes] for signs in product((1, -1), repeat=2) for axes in ([0, 1], [1, 0])]


def _mixed(numbers: np.ndarray) -> np.ndarray:
    """64-bit numbers, scrambled in place."""
    numbers += _MULTIPLIER  # or else black, which is common, would have the lowest hash of all
    numbers ^= numbers >> np.uint64(32)
    numbers *= _MULTIPLIER
    numbers ^= numbers >> np.uint64(29)
    return numbers


def _pixel_codes(image: ImageData) -> np.ndarray:
    """A hash of each inner pixel together with its four neighbours, in any order."""
    with np.errstate(all="ignore"):  # missing values may be infinite
        brightness = image.values.sum(0, np.float64)
    codes = _mixed(brightness.view(np.uint64))
    neighbours = codes[:-2, 1:-1] + codes[2:, 1:-1] + codes[1:-1, :-2] + codes[1:-1, 2:]
    return _mixed(neighbours + codes[1:-1, 1:-1] * _MULTIPLIER)


def _window_sums(codes: np.ndarray) -> np.ndarray:
    """The sum of the codes in each window, modulo 2 ** 64."""
    height, width = np.subtract(codes.shape, _INNER - 1)
    column_sums = codes[:height].copy()
    for offset in range(1, _INNER):
        column_sums += codes[offset : offset + height]
    sums = column_sums[:, :width].copy()
    for offset in range(1, _INNER):
        sums += column_sums[:, offset : offset + width]
    return sums


def sketch(image: ImageData) -> np.ndarray:
    """An image's anchors, as a `SKETCH`. A very small or large image has none."""
    result = np.zeros((), SKETCH)
    if image.sample_of or min(image.shape) < 2 * _WINDOW or math.prod(image.shape) > _MAX_PIXELS:
        return result
    codes = _pixel_codes(image)
    sums = _window_sums(codes)
    candidate_count = min(_CANDIDATES, sums.size)
    highest = np.partition(sums, candidate_count - 1, axis=None)[candidate_count - 1]
    lowest = np.flatnonzero(sums < highest)
    hashes, first_places, repeats = np.unique(sums.ravel()[lowest], return_index=True, return_counts=True)
    tops, lefts = np.divmod(lowest[first_places], sums.shape[1])

    windows = np.lib.stride_tricks.sliding_window_view(codes, (_INNER, _INNER))[tops, lefts]
    sorted_codes = np.sort(windows.reshape(len(windows), _INNER**2), axis=1)
    distinct_pixels = 1 + np.count_nonzero(np.diff(sorted_codes, axis=1), axis=1)
    kept = np.flatnonzero((repeats == 1) & (distinct_pixels >= _MIN_DISTINCT_PIXELS))[:_ANCHORS]

    result["count"] = len(kept)
    result["shape"] = image.shape
    result["hashes"][: len(kept)] = hashes[kept]
    result["positions"][: len(kept)] = 2 * np.column_stack([tops[kept], lefts[kept]]) + _WINDOW - image.shape
    return result


def _candidate_pairs(sketches: np.ndarray) -> list[list[int]]:
    """Pairs of rows with several anchors in common, the most first. An anchor's images are paired in a chain."""
    is_filled = np.arange(_ANCHORS) < sketches["count"][:, None]
    hashes = sketches["hashes"][is_filled]
    order = np.argsort(hashes, kind="stable")
    owners = np.repeat(np.arange(len(sketches), dtype=np.int32), sketches["count"])[order]
    shared = np.flatnonzero(np.diff(hashes[order]) == 0)
    pairs, counts = np.unique(np.column_stack([owners[shared], owners[shared + 1]]), axis=0, return_counts=True)
    by_count = np.argsort(-counts, kind="stable")
    return pairs[by_count[counts[by_count] > 1]].tolist()


def _alignment(source: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """The affine 3x3 matrix from positions in one image to those in another, or `None` if they do not overlap."""
    source_hashes = source["hashes"][: source["count"]]
    target_hashes = target["hashes"][: target["count"]]
    _, in_source, in_target = np.intersect1d(source_hashes, target_hashes, assume_unique=True, return_indices=True)
    if len(in_source) < _MIN_SHARED_ANCHORS:
        return None
    is_low_enough = source_hashes <= target_hashes[-1]  # for the target to have kept it too
    for orientation in _ORIENTATIONS:
        oriented = source["positions"][: source["count"]] @ orientation.T
        shifts = target["positions"][in_target] - oriented[in_source]
        if (shifts != shifts[0]).any():
            continue
        is_inside = (np.abs(oriented + shifts[0]) <= target["shape"] - _WINDOW).all(1)
        if len(in_source) >= _MIN_AGREEMENT * np.count_nonzero(is_inside & is_low_enough):
            return np.vstack([np.column_stack([orientation, shifts[0]]), [0, 0, 1]])
    return None


def _mosaics(sketches: np.ndarray) -> Iterator[dict[int, np.ndarray]]:
    """For each set of stitched rows, the matrix that places each of them beside the first."""
    stitched = DisjointSet(range(len(sketches)))
    seams = defaultdict(list)  # by row: each row that is stitched to it, and the matrix from that one to this
    for first, second in _candidate_pairs(sketches):
        matrix = None if stitched.connected(first, second) else _alignment(sketches[second], sketches[first])
        if matrix is not None:
            stitched.merge(first, second)
            seams[first].append((second, matrix))
            seams[second].append((first, np.linalg.inv(matrix).round()))

    while seams:
        root = next(iter(seams))
        placements = {root: np.eye(3)}
        waiting = [root]
        while waiting:
            row = waiting.pop()
            for other, matrix in seams.pop(row):
                if other not in placements:
                    placements[other] = placements[row] @ matrix
                    waiting.append(other)
        yield placements


def stitched_footprints(sketches: np.ndarray) -> dict[int, Footprint]:
    """By row, where each image that overlaps another lies. Each mosaic has a negative coordinate system of its own."""
    footprints: dict[int, Footprint] = {}
    for number, placements in enumerate(_mosaics(sketches), 1):
        mosaic = {}
        for row, matrix in placements.items():
            y, x = matrix[:2, 2].tolist()
            half_height, half_width = np.abs(matrix[:2, :2] @ sketches["shape"][row]).tolist()
            mosaic[row] = Footprint(-number, x - half_width, y - half_height, x + half_width, y + half_height)
        if len(set(mosaic.values())) > 1:  # otherwise they are copies, or frames of a fixed view
            footprints |= mosaic
    return footprints
