"""From a network's fields, shaped (channel, y, x) as in `channels.py`, to objects. Imports no torch.

Rotate or flip the fields, and the objects rotate or flip with them, pixel for pixel. No step scans in one direction
or breaks a tie, and each sum has the same terms in pairs that a rotation only swaps.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from filtra_cli.config.datasets import ObjectRules
from filtra_cli.tasks.objects import measuring
from filtra_cli.tasks.objects.channels import ARROW, HEADING, INSIDE, Channels
from filtra_cli.tasks.shared.angles import angles_of

EIGHT_CONNECTED = np.ones((3, 3), bool)
_MIN_CONVERGENCE = 0.4  # the negative divergence, across two pixels of the working resolution, that marks a core
_DOUBLINGS = 8  # a pixel follows the arrows for 2**8 steps at the working resolution


class Detections(NamedTuple):
    """A label image, and arrays with a value for each of its ids, from 0."""

    ids: np.ndarray
    probabilities: np.ndarray
    angles: np.ndarray  # in degrees counter-clockwise from up, or NaN if they are not learned
    classes: np.ndarray  # indices, or NaN if there is only one class


def _follow_arrows(pixels: np.ndarray, arrows: np.ndarray, doublings: int) -> np.ndarray:
    """Where each of these flat indices is after 2**doublings steps, by pointer jumping.

    A step goes to the neighbour that the arrow points to, unless that is not among `pixels`.
    """
    _, height, width = arrows.shape
    x = arrows[0].ravel()[pixels]
    y = arrows[1].ravel()[pixels]
    length = np.sqrt(x * x + y * y).clip(1e-12)
    rows, cols = np.divmod(pixels, width)
    next_rows = (rows - np.rint(y / length).astype(np.int32)).clip(0, height - 1)
    next_cols = (cols + np.rint(x / length).astype(np.int32)).clip(0, width - 1)

    positions = np.arange(len(pixels), dtype=np.int32)  # in `pixels`
    position_of_pixel = np.full(height * width, -1, np.int32)
    position_of_pixel[pixels] = positions
    successors = position_of_pixel[next_rows * width + next_cols]
    successors = np.where(successors < 0, positions, successors)
    for _ in range(doublings):
        successors = successors[successors]
    return pixels[successors]


def _convergence(arrows: np.ndarray, step: int) -> np.ndarray:
    """The negative divergence, by central differences `step` pixels to each side."""
    x = np.pad(arrows[0], ((0, 0), (step, step)))
    y = np.pad(arrows[1], ((step, step), (0, 0)))
    left_minus_right = x[:, : -2 * step] - x[:, 2 * step :]
    below_minus_above = y[2 * step :] - y[: -2 * step]
    return left_minus_right + below_minus_above


def basins(fields: np.ndarray, shrink: int) -> tuple[np.ndarray, int]:
    """A label image of all candidate objects, and its largest id. `shrink` is that of `ObjectRules`.

    Each foreground pixel follows the arrows to its end. Ends that touch are one object's core. So are ends that are
    joined by pixels where the arrows converge, as they do all along the middle of a long object.
    """
    fields = np.ascontiguousarray(fields)
    inside = fields[INSIDE] > 0
    pixels = np.flatnonzero(inside).astype(np.int32)
    log2_shrink = shrink.bit_length() - 1
    ends = _follow_arrows(pixels, fields[ARROW], _DOUBLINGS + log2_shrink)

    cores = inside & (_convergence(fields[ARROW], shrink) > _MIN_CONVERGENCE)
    cores.ravel()[ends] = True
    core_ids, count = ndimage.label(cores, EIGHT_CONNECTED)
    ids = np.zeros(inside.shape, np.int32)
    ids.ravel()[pixels] = core_ids.ravel()[ends]
    return ids, count


def mean_probabilities(ids: np.ndarray, count: int, fields: np.ndarray) -> np.ndarray:
    """For each id from 0 to `count`, the mean probability that its pixels are in an object."""
    inside = ids > 0
    probabilities = special.expit(fields[INSIDE][inside])
    sums = np.bincount(ids[inside], weights=probabilities, minlength=count + 1)
    return sums / measuring.areas(ids, count).clip(1)


def _passes_rules(ids: np.ndarray, count: int, fields: np.ndarray, rules: ObjectRules) -> np.ndarray:
    """For each id from 0 to `count`, whether the object is large and probable enough to keep."""
    large_enough = measuring.areas(ids, count) >= max(1, rules.least_area)
    probable_enough = mean_probabilities(ids, count, fields) >= rules.least_probability
    return large_enough & probable_enough


def renumbered(ids: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The label image with only the ids for which `keep` is true, numbered again from 1."""
    new_ids = np.where(keep, np.cumsum(keep), 0).astype(np.int32)
    return new_ids[ids]


def decode(fields: np.ndarray, rules: ObjectRules) -> np.ndarray:
    """The label image of the objects, numbered from 1."""
    ids, count = basins(fields, rules.shrink)
    return renumbered(ids, _passes_rules(ids, count, fields, rules))


def describe_objects(ids: np.ndarray, fields: np.ndarray, channels: Channels) -> Detections:
    """Each object's probability, angle and class, from the means of the fields over its pixels."""
    count = int(ids.max())
    angles = np.full(count + 1, np.nan)
    if channels.has_heading:
        x, y = measuring.means(ids, count, fields[HEADING])
        angles = angles_of(x, y, channels.period)
    classes = np.full(count + 1, np.nan)
    if channels.has_classes:
        classes[:] = measuring.means(ids, count, fields[channels.class_logits]).argmax(0)
    return Detections(ids, mean_probabilities(ids, count, fields), angles, classes)
