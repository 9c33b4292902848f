"""The probability from which each class counts as present. It is chosen on the validation images."""

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.tasks.multilabel.metrics import precision_recall

DEFAULT_THRESHOLD = 0.5
_MIN_IMAGES = 5  # with the class, and without it; a threshold that is chosen on fewer is mostly luck


def thresholds_of(spec: DataSpec) -> np.ndarray:
    """The threshold of each class."""
    if spec.thresholds:
        return np.array(spec.thresholds)
    return np.full(len(spec.classes), DEFAULT_THRESHOLD)


def best_threshold(true: np.ndarray, probabilities: np.ndarray) -> float:
    """Of the thresholds that give one class its best F1, the one that is nearest to the default."""
    positives = true.sum()
    if min(positives, len(true) - positives) < _MIN_IMAGES:
        return DEFAULT_THRESHOLD
    highs, precision, recall = precision_recall(true, probabilities)
    f1 = 2 * precision * recall / (precision + recall).clip(1e-12)
    # Any threshold between two neighbouring probabilities has the same F1. Keep to the middle half of that gap.
    lows = np.append(highs[1:], 0)
    margins = (highs - lows) / 4
    candidates = np.clip(DEFAULT_THRESHOLD, lows + margins, highs - margins)
    best = candidates[f1 >= f1.max() - 1e-12]
    return float(best[np.abs(best - DEFAULT_THRESHOLD).argmin()])
