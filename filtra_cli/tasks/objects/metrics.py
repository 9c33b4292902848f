"""The scores of predicted objects, from a record for each image."""

from typing import Any

import numpy as np

from filtra_cli.tasks.objects.matching import Matches

_IOUS = np.arange(50, 100, 5) / 100
_KINDS = ("missed", "false", "merged", "split")
_COLUMNS = ("true", "found", *_KINDS, "angles", "angle_error", "classes", "right", "matched")


def record(pairs: Matches, true: np.ndarray, found: np.ndarray, period: int) -> np.ndarray:
    """`true` and `found` have each object's angle and class, or NaN. It ends with the pairs over each IoU."""
    angles, classes = (true[pairs.true] - found[pairs.found]).T
    angles = np.abs((angles[np.isfinite(angles)] + period / 2) % period - period / 2)
    labelled = len(angles), angles.sum(), np.isfinite(classes).sum(), (classes == 0).sum()
    mistakes = [len(getattr(pairs, kind)) for kind in _KINDS]
    return np.array([*pairs.counts, *mistakes, *labelled, *(pairs.iou > _IOUS[:, None]).sum(1)], np.float64)


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def metrics(records: np.ndarray, angles: bool, classes: bool) -> dict[str, Any]:
    """Pooled over the images. Without a true object, there is no F1."""
    sums = records.sum(0)
    total, errors = dict(zip(_COLUMNS, sums.tolist(), strict=False)), records[:, 1] - records[:, 0]
    f1s = [_ratio(200 * hits, total["true"] and total["true"] + total["found"]) for hits in sums[-len(_IOUS) :]]
    unexplained = _ratio(np.square(errors).mean(), records[:, 0].var())
    return {
        "f1": f1s[0],
        "precision": _ratio(100 * total["matched"], total["found"]),
        "recall": _ratio(100 * total["matched"], total["true"]),
        "f1_by_iou": {f"{iou:g}": f1 for iou, f1 in zip(_IOUS, f1s, strict=True)},
        "count_mae": float(np.abs(errors).mean()),
        "count_r2": None if unexplained is None else 1 - unexplained,
        **({"angle_error_deg": _ratio(total["angle_error"], total["angles"])} if angles else {}),
        **({"accuracy": _ratio(100 * total["right"], total["classes"])} if classes else {}),
        "true_objects": int(total["true"]),
        "predicted_objects": int(total["found"]),
        **{kind: int(total[kind]) for kind in ("matched", *_KINDS)},
    }


def best_to_worst(records: np.ndarray, count: int) -> list[int]:
    """So many images, spread evenly over their order by F1."""
    f1s = (2 * records[:, _COLUMNS.index("matched")] + 1e-6) / (records[:, :2].sum(1) + 1e-6)
    ranks = np.unique(np.linspace(0, len(records) - 1, count).round().astype(int))
    return np.argsort(-f1s, kind="stable")[ranks].tolist()
