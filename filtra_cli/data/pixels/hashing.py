"""Knowing an image by its content: the same for its eight poses, and for the same numbers in any container."""

import hashlib

import numpy as np

from filtra_cli.data.pixels.extents import Extent
from filtra_cli.io.images import ImageData


def mark(image: ImageData, extent: Extent) -> int:
    """63 bits of a hash of all the pixels. One row picks the pose to hash, so that as a rule only one is read in full.

    Checkpoints store these, so the hash is part of their format.
    """
    bands, missing = 1 if image.is_grey() else len(image.values), image.missing() if extent.gaps else None
    small = extent.whole and not extent.gaps and extent.low.min() >= 0 and extent.high.max() <= 255
    transforms = [(swap, down, across) for swap in (1, 2) for down in (1, -1) for across in (1, -1)]

    def transformed(array: np.ndarray, pose: tuple[int, int, int]) -> np.ndarray:
        return array[:bands].swapaxes(1, pose[0])[:, :: pose[1], :: pose[2]]

    def rows(pose: tuple[int, int, int], which: slice) -> bytes:
        values = transformed(image.values, pose)[:, which]
        if small:
            return values.astype(np.uint8, copy=False).tobytes()
        values = values if missing is None else np.where(transformed(missing, pose)[:, which], np.inf, values)
        return (values.astype(np.float64, order="C") + 0.0).astype("<f8", copy=False).tobytes()

    def hashed(pose: tuple[int, int, int], shape: tuple[int, ...]) -> bytes:
        total, step = hashlib.sha1(repr(shape).encode(), usedforsecurity=False), max(1, 2**21 // (bands * shape[2]))
        for start in range(0, shape[1], step):
            total.update(rows(pose, slice(start, start + step)))
        return total.digest()

    shapes = {pose: transformed(image.values, pose).shape for pose in transforms}
    firsts = {pose: (shape, rows(pose, slice(shape[1] // 3, shape[1] // 3 + 1))) for pose, shape in shapes.items()}
    least = min(firsts.values())
    return int.from_bytes(min(hashed(pose, shapes[pose]) for pose in transforms if firsts[pose] == least)[:8]) >> 1
