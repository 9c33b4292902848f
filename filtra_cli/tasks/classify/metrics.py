"""Accuracy and recall. A record is an image's true class and its predicted class, as indices."""

from collections.abc import Sequence

import numpy as np

from filtra_cli.tasks.info import Metrics
from filtra_cli.tasks.intervals import effective_count, of_mean, wilson


def accuracy_metrics(records: np.ndarray, classes: Sequence[str]) -> Metrics:
    """In percent. A class that no image has is left out."""
    true, predicted = records.T
    counts = np.bincount(true).tolist()
    correct = np.bincount(true, weights=true == predicted).tolist()
    present = np.flatnonzero(counts).tolist()
    recall = {classes[index]: 100 * correct[index] / counts[index] for index in present}
    return {
        "accuracy": 100 * sum(correct) / len(records),
        "balanced_accuracy": sum(recall.values()) / len(recall),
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
    true, predicted = records.T
    cells = true * class_count + predicted
    return np.bincount(cells, minlength=class_count**2).reshape(class_count, class_count)
