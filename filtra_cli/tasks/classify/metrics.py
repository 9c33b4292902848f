"""Accuracy and recall. A record is an image's true class and its predicted class, as indices."""

from collections.abc import Sequence

import numpy as np

from filtra_cli.tasks.info import Metrics
from filtra_cli.tasks.intervals import of_mean, wilson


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


def accuracy_intervals(records: np.ndarray, classes: Sequence[str]) -> Metrics:
    """Wilson's intervals, which unlike a bootstrap's do not vanish at 100%."""
    metrics = accuracy_metrics(records, classes)
    recall = metrics["recall"]
    recall_intervals = {name: wilson(recall[name], count) for name, count in metrics["samples_by_class"].items()}
    return {
        "accuracy": wilson(metrics["accuracy"], len(records)),
        "balanced_accuracy": of_mean(list(recall.values()), list(recall_intervals.values())),
        "recall": recall_intervals,
    }


def confusion_matrix(records: np.ndarray, class_count: int) -> np.ndarray:
    """A row for each true class, and a column for each predicted one."""
    true, predicted = records.T
    cells = true * class_count + predicted
    return np.bincount(cells, minlength=class_count**2).reshape(class_count, class_count)
