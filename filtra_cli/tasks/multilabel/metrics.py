"""Average precision and F1. The records are shaped (image, class, 2): the truth as 0 or 1, and the probability."""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from filtra_cli.tasks.info import Metrics


class PrecisionRecall(NamedTuple):
    """Each distinct probability, from high to low, with the precision and recall if it were the threshold."""

    thresholds: np.ndarray
    precision: np.ndarray
    recall: np.ndarray


def precision_recall(true: np.ndarray, probabilities: np.ndarray) -> PrecisionRecall:
    """The curve of one class, which at least one image must have."""
    order = np.argsort(-probabilities)
    descending = probabilities[order]
    last_of_ties = np.flatnonzero(np.diff(descending, append=-1))
    true_positives = np.cumsum(true[order])[last_of_ties]
    precision = true_positives / (last_of_ties + 1)
    recall = true_positives / true_positives[-1]
    return PrecisionRecall(descending[last_of_ties], precision, recall)


def average_precision(true: np.ndarray, probabilities: np.ndarray) -> float:
    """The area under one class's precision-recall curve, without interpolation, in percent."""
    curve = precision_recall(true, probabilities)
    return float(100 * curve.precision @ np.diff(curve.recall, prepend=0))


def multilabel_metrics(records: np.ndarray, classes: Sequence[str], thresholds: np.ndarray) -> Metrics:
    """In percent. A class that no image has gets `None`, and is not averaged."""
    true, probabilities = records.T  # each is (class, image)
    predicted = probabilities >= thresholds[:, None]
    counts = true.sum(1)
    true_positives = (true * predicted).sum(1)
    f1 = 200 * true_positives / (counts + predicted.sum(1)).clip(1)

    present = np.flatnonzero(counts).tolist()
    ap_by_class = {classes[index]: average_precision(true[index], probabilities[index]) for index in present}
    f1_by_class = {classes[index]: float(f1[index]) for index in present}
    return {
        "mean_ap": fmean(ap_by_class.values()) if present else None,
        "f1": fmean(f1_by_class.values()) if present else None,
        "ap_by_class": {name: ap_by_class.get(name) for name in classes},
        "f1_by_class": {name: f1_by_class.get(name) for name in classes},
        "thresholds": dict(zip(classes, thresholds.tolist(), strict=True)),
        "samples_by_class": dict(zip(classes, counts.astype(int).tolist(), strict=True)),
    }
