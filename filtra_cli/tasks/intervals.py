"""95% confidence intervals: how far a metric might be from its value on endless images of the same kind.

Related images, such as those of one patient, are not independent evidence. `groups` has a number for each image,
which related ones have in common, and the intervals count these groups. With `None`, each image is its own group.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from filtra_cli.tasks.info import Metrics

Interval = tuple[float, float]

_Z = 1.959964  # the normal distribution's 97.5th percentile
# A bootstrap interval lies within the range of the sample. The range of 5 values holds even their population's
# median only 93.75% of the time, so a 95% interval needs at least 6.
MIN_BOOTSTRAP_GROUPS = 6
_RESAMPLES = 400
# Large records get fewer resamples, so that the bootstrap stays quick.
_MAX_RESAMPLED_VALUES = 10**7
_MIN_RESAMPLES = 40  # one for each 2.5% of the distribution


def wilson(percent: float, count: float) -> Interval:
    """Wilson's score interval for a percentage of `count` trials. Its width does not vanish at 0 or 100."""
    fraction = percent / 100
    correction = _Z**2 / count
    centre = fraction + correction / 2
    half_width = math.sqrt(correction * (fraction * (1 - fraction) + correction / 4))
    low = 100 * (centre - half_width) / (1 + correction)
    high = 100 * (centre + half_width) / (1 + correction)
    return max(0.0, low), min(100.0, high)


def effective_count(groups: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Kish's effective sample size for a weighted mean over images, if those of one group count as a single trial.

    For groups of one size and equal weights, it is the number of groups.
    """
    group_weights = np.bincount(groups, weights)
    return float(group_weights.sum() ** 2 / np.square(group_weights).sum())


def of_mean(values: Sequence[float], intervals: Sequence[Interval]) -> Interval:
    """The interval of the mean of independent values. Their half-widths add in quadrature (the MOVER method)."""
    half_widths = np.array(intervals) - np.array(values)[:, None]
    below, above = np.linalg.norm(half_widths, axis=0).tolist()
    return (sum(values) - below) / len(values), (sum(values) + above) / len(values)


def _rows_by_group(groups: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def bootstrap(
    metrics: Callable[[np.ndarray], Metrics], records: np.ndarray, groups: np.ndarray | None = None
) -> dict[str, Interval]:
    """Seeded percentile bootstrap of whole groups, for each metric that is a float. Too few groups give none."""
    rows_by_group = None
    count = len(records)
    if groups is not None and len(np.unique(groups)) < count:
        rows_by_group = _rows_by_group(groups)
        count = len(rows_by_group)
    if count < MIN_BOOTSTRAP_GROUPS:
        return {}
    resamples = min(_RESAMPLES, _MAX_RESAMPLED_VALUES // records.size)
    resamples = max(resamples, _MIN_RESAMPLES)
    generator = np.random.RandomState(0)
    values_by_key: dict[str, list[float]] = defaultdict(list)
    for _ in range(resamples):
        rows = generator.randint(count, size=count)
        if rows_by_group is not None:
            rows = np.concatenate([rows_by_group[group] for group in rows])
        for key, value in metrics(records[rows]).items():
            if isinstance(value, float):
                values_by_key[key].append(value)
    return {key: _middle_95_percent(values) for key, values in values_by_key.items()}


def _middle_95_percent(values: list[float]) -> Interval:
    return float(np.percentile(values, 2.5)), float(np.percentile(values, 97.5))
