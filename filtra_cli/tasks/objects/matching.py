"""Matching predicted objects to the true ones."""

from typing import NamedTuple

import numpy as np

from filtra_cli.tasks.objects.measuring import areas

_MIN_IOU = 0.5  # above this, no object can be in two pairs


class Matches(NamedTuple):
    """Ids of true and of predicted objects. The first three fields have an entry for each matched pair."""

    true: np.ndarray
    predicted: np.ndarray
    iou: np.ndarray
    missed: np.ndarray  # true objects that are in no pair, merge or split
    split: np.ndarray  # true objects that hold most of each of several predicted ones
    false: np.ndarray  # predicted objects that are in no pair, merge or split
    merged: np.ndarray  # predicted objects that hold most of each of several true ones
    counts: tuple[int, int]  # of the true objects, and of the predicted ones


def _repeated(ids: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.bincount(ids) > 1)


def match(truth: np.ndarray, prediction: np.ndarray) -> Matches:
    """Compare two label images.

    Pixels where `truth` is negative are ignored, and so is a predicted object that lies mostly on them.
    """
    last_true = max(0, int(truth.max()))
    last_predicted = int(prediction.max())
    true_areas = areas(truth, last_true)
    predicted_areas = areas(prediction[truth >= 0], last_predicted)
    is_scored = 2 * predicted_areas > areas(prediction, last_predicted)
    true_ids = np.flatnonzero(true_areas)
    predicted_ids = np.flatnonzero(is_scored)

    # From here on, arrays have an entry for each pair of objects that overlap.
    in_both = (truth > 0) & is_scored[prediction]
    pair_codes = truth[in_both].astype(np.int64) * (last_predicted + 1) + prediction[in_both]
    pair_codes, overlaps = np.unique(pair_codes, return_counts=True)
    true, predicted = np.divmod(pair_codes, last_predicted + 1)
    iou = overlaps / (true_areas[true] + predicted_areas[predicted] - overlaps)
    is_match = iou > _MIN_IOU
    covers_true = 2 * overlaps > true_areas[true]
    covers_predicted = 2 * overlaps > predicted_areas[predicted]

    merged = _repeated(predicted[covers_true])
    split = _repeated(true[covers_predicted])
    in_merge = covers_true & np.isin(predicted, merged)
    in_split = covers_predicted & np.isin(true, split)
    explained = is_match | in_merge | in_split
    return Matches(
        true=true[is_match],
        predicted=predicted[is_match],
        iou=iou[is_match],
        missed=np.setdiff1d(true_ids, true[explained]),
        split=split,
        false=np.setdiff1d(predicted_ids, predicted[explained]),
        merged=merged,
        counts=(len(true_ids), len(predicted_ids)),
    )
