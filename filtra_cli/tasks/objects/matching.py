"""Comparing predicted objects with the true ones."""

from typing import NamedTuple

import numpy as np

from filtra_cli.tasks.objects.measuring import areas


class Matches(NamedTuple):
    """`true` and `found` number the pairs whose `iou` is over a half. No object can be in two of them.

    A `merged` prediction holds most of each of several true objects, and a `split` true one of several predictions.
    `missed` and `false` are the true and the predicted objects that remain. `counts` has how many there are of each.
    """

    true: np.ndarray
    found: np.ndarray
    iou: np.ndarray
    missed: np.ndarray
    split: np.ndarray
    false: np.ndarray
    merged: np.ndarray
    counts: tuple[int, int]


def match(truth: np.ndarray, prediction: np.ndarray) -> Matches:
    """Where `truth` is negative, pixels count for nothing; nor does a predicted object that lies mostly there."""
    counts, known = (max(0, int(truth.max())), int(prediction.max())), truth >= 0
    true_areas, found_areas = areas(truth, counts[0]), areas(prediction[known], counts[1])
    is_true, is_found = true_areas > 0, 2 * found_areas > areas(prediction, counts[1])
    both = (truth > 0) & is_found[prediction]
    pairs, shared = np.unique(truth[both].astype(np.int64) * (counts[1] + 1) + prediction[both], return_counts=True)
    true, found = np.divmod(pairs, counts[1] + 1)
    iou = shared / (true_areas[true] + found_areas[found] - shared)
    paired, held, holds = iou > 0.5, 2 * shared > true_areas[true], 2 * shared > found_areas[found]
    merged, split = np.flatnonzero(np.bincount(found[held]) > 1), np.flatnonzero(np.bincount(true[holds]) > 1)
    explained = paired | (held & np.isin(found, merged)) | (holds & np.isin(true, split))
    missed = np.setdiff1d(np.flatnonzero(is_true), true[explained])
    false = np.setdiff1d(np.flatnonzero(is_found), found[explained])
    totals = int(is_true.sum()), int(is_found.sum())
    return Matches(true[paired], found[paired], iou[paired], missed, split, false, merged, totals)
