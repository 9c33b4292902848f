"""95% intervals: how far a score might be from the one on endless images of the same kind."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

Interval = tuple[float, float]
_Z = 1.959964
_DRAWS, _MOST_ROWS = 400, 10**7


def wilson(percent: float, count: int) -> Interval:
    """Wilson's, of a share of so many trials. Unlike a standard error, it does not vanish at 0 or 100."""
    share, prior = percent / 100, _Z**2 / count
    middle, half = share + prior / 2, math.sqrt(prior * (share * (1 - share) + prior / 4))
    return max(0.0, 100 * (middle - half) / (1 + prior)), min(100.0, 100 * (middle + half) / (1 + prior))


def of_mean(values: Sequence[float], intervals: Sequence[Interval]) -> Interval:
    """Of the mean of independent scores, from each one's own, whose arms add in squares."""
    below, above = np.linalg.norm(np.array(intervals) - np.array(values)[:, None], axis=0).tolist()
    return (sum(values) - below) / len(values), (sum(values) + above) / len(values)


def bootstrap(metrics: Callable[[np.ndarray], Mapping[str, Any]], records: np.ndarray) -> dict[str, Interval]:
    """Of each figure that is a number, from seeded draws of the images. A single image gives none."""
    count, generator = len(records), np.random.RandomState(0)
    draws = max(40, min(_DRAWS, _MOST_ROWS // records.size)) if count > 1 else 0
    found: dict[str, list[float]] = {}
    for _ in range(draws):
        for key, value in metrics(records[generator.randint(count, size=count)]).items():
            if isinstance(value, float):
                found.setdefault(key, []).append(value)
    return {key: (float(np.percentile(each, 2.5)), float(np.percentile(each, 97.5))) for key, each in found.items()}
