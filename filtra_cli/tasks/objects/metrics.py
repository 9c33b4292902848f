"""The metrics of predicted objects. An image's record has the `_COLUMNS`, then its matches above each of `_IOUS`."""

import numpy as np

from filtra_cli.tasks.info import Metrics
from filtra_cli.tasks.objects.channels import Channels
from filtra_cli.tasks.objects.matching import Matches

_IOUS = np.arange(50, 100, 5) / 100
MISTAKES = ("missed", "false", "merged", "split")
_COLUMNS = (
    "true",
    "predicted",
    "matched",
    *MISTAKES,
    "with_angle",  # matches whose true angle is labelled
    "angle_error",  # the sum of their errors, in degrees
    "with_class",  # matches whose true class is labelled
    "right_class",
    "by_position",  # matches that have no IoU
    "partly_drawn",  # 1 if the image has objects that are not drawn
)


def image_record(
    matches: Matches, true: np.ndarray, predicted: np.ndarray, period: int, partly_drawn: bool = False
) -> np.ndarray:
    """`true` and `predicted` have a row for each id: the angle in degrees and the class index, or NaN."""
    angle_differences, class_differences = (true[matches.true] - predicted[matches.predicted]).T
    angle_differences = angle_differences[np.isfinite(angle_differences)]
    angle_errors = np.abs((angle_differences + period / 2) % period - period / 2)
    values = {
        "true": matches.counts[0],
        "predicted": matches.counts[1],
        "matched": len(matches.iou),
        "missed": len(matches.missed),
        "false": len(matches.false),
        "merged": len(matches.merged),
        "split": len(matches.split),
        "with_angle": len(angle_errors),
        "angle_error": angle_errors.sum(),
        "with_class": np.isfinite(class_differences).sum(),
        "right_class": (class_differences == 0).sum(),
        "by_position": np.isnan(matches.iou).sum(),
        "partly_drawn": partly_drawn,
    }
    matches_by_iou = (matches.iou > _IOUS[:, None]).sum(1)
    return np.array([*(values[name] for name in _COLUMNS), *matches_by_iou], np.float64)


def _column(records: np.ndarray, name: str) -> np.ndarray:
    return records[:, _COLUMNS.index(name)]


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def object_metrics(records: np.ndarray, channels: Channels) -> Metrics:
    """Over the objects of all images together. A metric with nothing to score is `None`.

    So is, on partly drawn images, each that needs to know which predicted objects are false.
    """
    sums = records.sum(0).tolist()
    total = dict(zip(_COLUMNS, sums, strict=False))

    def f1(matched: float) -> float | None:
        if not total["true"]:
            return None
        return 200 * matched / (total["true"] + total["predicted"])

    true_counts = _column(records, "true")
    count_errors = _column(records, "predicted") - true_counts
    unexplained_variance = _ratio(np.square(count_errors).mean(), true_counts.var())
    metrics: Metrics = {
        "f1": f1(total["matched"]),
        "precision": _ratio(100 * total["matched"], total["predicted"]),
        "recall": _ratio(100 * total["matched"], total["true"]),
        "f1_by_iou": {f"{iou:g}": f1(matched) for iou, matched in zip(_IOUS, sums[len(_COLUMNS) :], strict=True)},
        "count_mae": float(np.abs(count_errors).mean()),
        "count_r2": None if unexplained_variance is None else 1 - unexplained_variance,
    }
    if total["partly_drawn"]:
        metrics |= dict.fromkeys(["f1", "precision", "count_mae", "count_r2"])
    if total["partly_drawn"] or total["by_position"]:
        metrics["f1_by_iou"] = dict.fromkeys(metrics["f1_by_iou"])
    if channels.has_heading:
        metrics["angle_error_deg"] = _ratio(total["angle_error"], total["with_angle"])
    if channels.has_classes:
        metrics["accuracy"] = _ratio(100 * total["right_class"], total["with_class"])
    metrics["true_objects"] = int(total["true"])
    metrics["predicted_objects"] = int(total["predicted"])
    for name in ("matched", *MISTAKES):
        metrics[name] = int(total[name])
    return metrics


def f1_by_image(records: np.ndarray) -> np.ndarray:
    """From 0 to 1. An image that is rightly found empty gets 1."""
    true_plus_predicted = _column(records, "true") + _column(records, "predicted")
    return (2 * _column(records, "matched") + 1e-6) / (true_plus_predicted + 1e-6)
