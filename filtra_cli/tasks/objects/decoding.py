"""From a network's fields to a label image.

Rotate or flip the fields, and the objects rotate or flip with them, pixel for pixel. No step scans in one direction
or breaks a tie, and each sum has the same terms in pairs that a rotation only swaps.
"""

import numpy as np
from scipy import ndimage, special

from filtra_cli.config.datasets import ObjectRules
from filtra_cli.tasks.objects.measuring import areas

EIGHT = np.ones((3, 3), bool)
_CONVERGING = 0.4  # by how much the arrows must close in, across two pixels of the working resolution


def _ends(pixels: np.ndarray, x: np.ndarray, y: np.ndarray, jumps: int) -> np.ndarray:
    """Where each of these flat places is after 2**jumps steps along the arrows. None steps onto the background."""
    (height, width), own = x.shape, np.arange(len(pixels), dtype=np.int32)
    (rows, cols), x, y = np.divmod(pixels, width), x.ravel()[pixels], y.ravel()[pixels]
    length = np.sqrt(x * x + y * y).clip(1e-12)
    rows = (rows - np.rint(y / length).astype(np.int32)).clip(0, height - 1)
    cols = (cols + np.rint(x / length).astype(np.int32)).clip(0, width - 1)
    number = np.full(height * width, -1, np.int32)
    number[pixels] = own
    following = number[rows * width + cols]
    following = np.where(following < 0, own, following)
    for _ in range(jumps):
        following = following[following]
    return pixels[following]


def _converging(x: np.ndarray, y: np.ndarray, step: int) -> np.ndarray:
    x, y = np.pad(x, ((0, 0), (step, step))), np.pad(y, ((step, step), (0, 0)))
    return (x[:, : -2 * step] - x[:, 2 * step :]) + (y[2 * step :] - y[: -2 * step]) > _CONVERGING


def renumbered(ids: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Only the objects that `keep` marks, counted from 1."""
    return (np.cumsum(keep) * keep).astype(np.int32)[ids]


def basins(fields: np.ndarray, shrink: int) -> tuple[np.ndarray, int]:
    """A label image, and its last number. `fields` starts with the logit of being in an object, and an arrow (x, y).

    Each pixel follows the arrows to its end. Ends that touch are one object, and so are ends that are joined by
    pixels where the arrows converge, as they do all along the middle of a long object.
    """
    fields = np.ascontiguousarray(fields)
    inside, x, y = fields[0] > 0, fields[1], fields[2]
    pixels = np.flatnonzero(inside).astype(np.int32)
    ends, cores = _ends(pixels, x, y, 7 + shrink.bit_length()), _converging(x, y, shrink) & inside
    cores.ravel()[ends] = True
    numbered, count = ndimage.label(cores, EIGHT)
    ids = np.zeros(inside.shape, np.int32)
    ids.ravel()[pixels] = numbered.ravel()[ends]
    return ids, count


def probabilities(ids: np.ndarray, count: int, logits: np.ndarray) -> np.ndarray:
    """For each number, the mean probability that its pixels are in an object."""
    inside = ids > 0
    return np.bincount(ids[inside], special.expit(logits[inside]), count + 1) / areas(ids, count).clip(1)


def worth_keeping(ids: np.ndarray, count: int, logits: np.ndarray, rules: ObjectRules) -> np.ndarray:
    return (areas(ids, count) >= max(1, rules.least_area)) & (
        probabilities(ids, count, logits) >= rules.least_probability
    )


def decode(fields: np.ndarray, rules: ObjectRules) -> np.ndarray:
    """The objects, numbered from 1."""
    ids, count = basins(fields, rules.shrink)
    return renumbered(ids, worth_keeping(ids, count, fields[0], rules))
