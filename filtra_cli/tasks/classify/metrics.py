"""Accuracy, precision, recall and calibration.

A record is three integers: the indices of an image's true and predicted classes, and the probability of the second
in units of 1 / `PROBABILITY_UNITS`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from filtra_cli.tasks.info import Metrics
from filtra_cli.tasks.intervals import effective_count, of_mean, wilson

PROBABILITY_UNITS = 10**9
CALIBRATION_BINS = 15  # as in Guo and others, "On Calibration of Modern Neural Networks" (2017)


class CalibrationBins(NamedTuple):
    """For each bin of probability that holds an image: its index, its images, and two means from 0 to 1."""

    indices: np.ndarray
    counts: np.ndarray
    confidence: np.ndarray
    accuracy: np.ndarray

    @property
    def error(self) -> float:
        """The expected calibration error, in percent."""
        return float(100 * np.average(np.abs(self.accuracy - self.confidence), weights=self.counts))


def calibration_bins(records: np.ndarray) -> CalibrationBins:
    """The images by the probability of their answers, in bins of equal width that include their upper edges."""
    true, predicted, probability_units = records.T
    bins = (probability_units * CALIBRATION_BINS - 1) // PROBABILITY_UNITS
    indices, members, counts = np.unique(bins, return_inverse=True, return_counts=True)
    confidence = np.bincount(members, probability_units / PROBABILITY_UNITS) / counts
    accuracy = np.bincount(members, true == predicted) / counts
    return CalibrationBins(indices, counts, confidence, accuracy)


def accuracy_metrics(records: np.ndarray, classes: Sequence[str]) -> Metrics:
    """In percent. A class that no image has is left out. One that is never predicted has `None` for its precision."""
    true, predicted, _ = records.T
    counts = np.bincount(true).tolist()
    answers = np.bincount(predicted, minlength=len(counts)).tolist()
    correct = np.bincount(true, weights=true == predicted).tolist()
    present = np.flatnonzero(counts).tolist()
    recall = {classes[index]: 100 * correct[index] / counts[index] for index in present}
    precision = {classes[index]: 100 * correct[index] / answers[index] for index in present if answers[index]}
    return {
        "accuracy": 100 * sum(correct) / len(records),
        "balanced_accuracy": sum(recall.values()) / len(recall),
        "calibration_error": calibration_bins(records).error,
        "precision_by_class": {name: precision.get(name) for name in recall},
        "recall": recall,
        "samples_by_class": {classes[index]: counts[index] for index in present},
    }


def accuracy_intervals(records: np.ndarray, classes: Sequence[str], groups: np.ndarray | None) -> Metrics:
    """Wilson's intervals, which unlike a bootstrap's do not vanish at 100%, and hold for any number of images.

    Images with the same number in `groups` count as a single trial.
    """
    if groups is None:
        groups = np.arange(len(records))
    metrics = accuracy_metrics(records, classes)
    true = records[:, 0]
    recall_intervals = {}
    for index in np.unique(true):
        name = classes[index]
        recall_intervals[name] = wilson(metrics["recall"][name], effective_count(groups[true == index]))

    if len(np.unique(groups)) == len(groups):
        balanced_interval = of_mean(list(metrics["recall"].values()), list(recall_intervals.values()))
    else:  # a group may have several classes, whose recalls are then not independent
        weights = 1 / np.bincount(true)[true]
        balanced_interval = wilson(metrics["balanced_accuracy"], effective_count(groups, weights))
    return {
        "accuracy": wilson(metrics["accuracy"], effective_count(groups)),
        "balanced_accuracy": balanced_interval,
        "recall": recall_intervals,
    }


def confusion_matrix(records: np.ndarray, class_count: int) -> np.ndarray:
    """A row for each true class, and a column for each predicted one."""
    true, predicted, _ = records.T
    cells = true * class_count + predicted
    return np.bincount(cells, minlength=class_count**2).reshape(class_count, class_count)
