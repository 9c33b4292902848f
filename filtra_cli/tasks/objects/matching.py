"""Matching predicted objects to the true ones."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from filtra_cli.config.datasets import ObjectRules
from filtra_cli.tasks.objects.few_labels import DOT_FRACTION
from filtra_cli.tasks.objects.measuring import areas, centres
from filtra_cli.tasks.objects.pixel_codes import UNCERTAIN, UNLABELLED, ids_of

_MIN_IOU = 0.5  # above this, no object can be in two pairs


class Matches(NamedTuple):
    """Ids of true and of predicted objects. The first three fields have an entry for each matched pair."""

    true: np.ndarray
    predicted: np.ndarray
    iou: np.ndarray  # NaN if they were matched by position
    missed: np.ndarray  # true objects that are in no pair, merge or split
    split: np.ndarray  # true objects that hold most of each of several predicted ones
    false: np.ndarray  # predicted objects that are in no pair, merge or split
    merged: np.ndarray  # predicted objects that hold most of each of several true ones
    counts: tuple[int, int]  # of the true objects, and of the predicted ones


def _repeated(ids: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.bincount(ids) > 1)


def _is_scored(truth: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    """For each predicted id, whether most of the object lies on pixels that are not ignored."""
    last_id = int(prediction.max())
    return 2 * areas(prediction[truth >= 0], last_id) > areas(prediction, last_id)


def match(truth: np.ndarray, prediction: np.ndarray) -> Matches:
    """Compare two label images.

    Pixels where `truth` is negative are ignored, and so is a predicted object that lies mostly on them.
    """
    last_true = max(0, int(truth.max()))
    last_predicted = int(prediction.max())
    true_areas = areas(truth, last_true)
    predicted_areas = areas(prediction[truth >= 0], last_predicted)
    is_scored = _is_scored(truth, prediction)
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


def _pairs_within(points: np.ndarray, radii: np.ndarray, others: np.ndarray) -> list[tuple[int, int]]:
    """The index of each point, with that of each of the others that lies within its radius."""
    neighbours = KDTree(others).query_ball_point(points, radii)
    return [(index, other) for index, near in enumerate(neighbours) for other in near]


def match_by_position(truth: np.ndarray, prediction: np.ndarray, rules: ObjectRules) -> Matches:
    """Like `match`, if either label image has only a spot for each object. Pairs are made greedily, nearest first.

    Two centres may pair if they are within the usual object's radius, or within that of either object, taken as a disk.
    """
    last_true = max(0, int(truth.max()))
    last_predicted = int(prediction.max())
    true_areas = areas(truth, last_true)
    true_ids = np.flatnonzero(true_areas)
    predicted_ids = np.flatnonzero(_is_scored(truth, prediction))
    true_centres = centres(truth, last_true).T[true_ids]
    predicted_centres = centres(prediction, last_predicted).T[predicted_ids]
    true_radii = np.sqrt(true_areas[true_ids] / np.pi).clip(rules.dot_radius / DOT_FRACTION)
    predicted_radii = np.sqrt(areas(prediction, last_predicted)[predicted_ids] / np.pi)

    candidates = set(_pairs_within(true_centres, true_radii, predicted_centres))
    candidates.update(pair[::-1] for pair in _pairs_within(predicted_centres, predicted_radii, true_centres))
    by_distance = sorted((math.dist(true_centres[t], predicted_centres[p]), t, p) for t, p in candidates)
    partner_of: dict[int, int] = {}
    taken = set()
    for _, true, predicted in by_distance:
        if true not in partner_of and predicted not in taken:
            partner_of[true] = predicted
            taken.add(predicted)

    matched_true = true_ids[list(partner_of)]
    matched_predicted = predicted_ids[list(partner_of.values())]
    return Matches(
        true=matched_true,
        predicted=matched_predicted,
        iou=np.full(len(partner_of), np.nan),
        missed=np.setdiff1d(true_ids, matched_true),
        split=true_ids[:0],
        false=np.setdiff1d(predicted_ids, matched_predicted),
        merged=true_ids[:0],
        counts=(len(true_ids), len(predicted_ids)),
    )


def match_codes(codes: np.ndarray, prediction: np.ndarray, rules: ObjectRules) -> Matches:
    """Compare a label image with a scene's pixel codes: by position if it or the run has dots, and else by overlap.

    In a partly drawn image, no predicted object is false.
    """
    truth = ids_of(codes)
    has_dots = rules.dot_radius or (codes == UNCERTAIN).any()
    matches = match_by_position(truth, prediction, rules) if has_dots else match(truth, prediction)
    if (codes == UNLABELLED).any():
        return matches._replace(false=matches.false[:0])
    return matches
