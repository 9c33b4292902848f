"""Dice and IoU. A record is an image's confusion matrix in pixels: true classes by predicted ones."""

from collections.abc import Sequence
from statistics import fmean

import numpy as np

from filtra_cli.tasks.info import Comparison, Metrics


def first_foreground_class(classes: Sequence[str]) -> int:
    """1 if class 0 is the background, and otherwise 0."""
    return 1 if classes[0] == "background" else 0


def overlap_metrics(records: np.ndarray, classes: Sequence[str]) -> Metrics:
    """In percent, over the pixels of all images together. The means leave out the background.

    A class that is neither there nor predicted has no score. If the masks are all background, the means are `None`.
    """
    confusion = records.sum(0)
    intersections = np.diag(confusion).tolist()
    true_plus_predicted = (confusion.sum(0) + confusion.sum(1)).tolist()
    dice = {}
    iou = {}
    for name, intersection, total in zip(classes, intersections, true_plus_predicted, strict=True):
        if total:
            dice[name] = 200 * intersection / total
            iou[name] = 100 * intersection / (total - intersection)

    start = first_foreground_class(classes)
    has_foreground = confusion[start:].any()
    averaged = [name for name in classes[start:] if name in dice]
    return {
        "dice": fmean(dice[name] for name in averaged) if has_foreground else None,
        "iou": fmean(iou[name] for name in averaged) if has_foreground else None,
        "dice_by_class": dice,
        "iou_by_class": iou,
    }


def pixel_error_rates(records: np.ndarray) -> np.ndarray:
    """The fraction of each image's labelled pixels that are wrong."""
    correct = np.trace(records, axis1=1, axis2=2)
    labelled = records.sum((1, 2))
    return 1 - correct / np.maximum(1, labelled)


def compare_masks(record: np.ndarray, classes: Sequence[str]) -> Comparison:
    """The truth and the answer are each the percentage of the labelled pixels that every foreground class covers."""
    labelled = max(1, record.sum())

    def coverage(pixels: np.ndarray) -> str:
        present = [index for index in np.flatnonzero(pixels).tolist() if index >= first_foreground_class(classes)]
        return "; ".join(f"{classes[index]} {100 * pixels[index] / labelled:.3g}%" for index in present)

    details = {"dice": overlap_metrics(record[None], classes)["dice"]}
    is_mistake = bool(np.trace(record) < record.sum())
    return Comparison(coverage(record.sum(1)), coverage(record.sum(0)), details, is_mistake)
