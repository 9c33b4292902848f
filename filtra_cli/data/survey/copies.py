"""Finding pictures that are exact copies of each other, turned and mirrored ones included.

Both functions give the same for a picture's eight poses, and for the same numbers in any container.
"""

import hashlib
from functools import lru_cache

import numpy as np

from filtra_cli.data.readers import Picture


def _plain(values: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    return (values if missing is None else np.where(missing, np.inf, values)).astype(np.float64, order="C") + 0.0


@lru_cache(maxsize=256)
def _mirrored_places(length: int) -> np.ndarray:
    half = (np.arange(1, 13, 2) * length) // 24
    return np.concatenate([half, length - 1 - half])


def glance(picture: Picture) -> int:
    """A quick mark from a few pixels of the first band. Pictures with different marks are not copies."""
    rows, cols = map(_mirrored_places, picture.values.shape[1:])
    sample = Picture("", picture.values[:1, rows[:, None], cols], picture.no_data)
    sample.absent = None if picture.absent is None else picture.absent[rows[:, None], cols]
    values = _plain(sample.values, sample.missing()).ravel()
    values.sort()
    return int.from_bytes(hashlib.blake2b(values.tobytes(), digest_size=7).digest())


def digest(picture: Picture) -> bytes:
    """Of all the pixels. One row picks the pose to hash, so that as a rule only one is read in full."""
    bands, missing = 1 if picture.is_grey() else len(picture.values), picture.missing()
    poses = [(swap, down, across) for swap in (1, 2) for down in (1, -1) for across in (1, -1)]

    def posed(array: np.ndarray, pose: tuple[int, int, int]) -> np.ndarray:
        return array[:bands].swapaxes(1, pose[0])[:, :: pose[1], :: pose[2]]

    def rows(pose: tuple[int, int, int], which: slice) -> bytes:
        gaps = None if missing is None else posed(missing, pose)[:, which]
        return _plain(posed(picture.values, pose)[:, which], gaps).tobytes()

    def hashed(pose: tuple[int, int, int], shape: tuple[int, ...]) -> bytes:
        total, step = hashlib.sha1(repr(shape).encode(), usedforsecurity=False), max(1, 2**21 // (bands * shape[2]))
        for start in range(0, shape[1], step):
            total.update(rows(pose, slice(start, start + step)))
        return total.digest()

    shapes = {pose: posed(picture.values, pose).shape for pose in poses}
    marks = {pose: (shape, rows(pose, slice(shape[1] // 3, shape[1] // 3 + 1))) for pose, shape in shapes.items()}
    least = min(marks.values())
    return min(hashed(pose, shapes[pose]) for pose in poses if marks[pose] == least)
