"""95% confidence intervals: how far a metric might be from its value on endless images of the same kind."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from filtra_cli.tasks.info import Metrics

Interval = tuple[float, float]

_Z = 1.959964  # the normal distribution's 97.5th percentile
_RESAMPLES = 400
# Large records get fewer resamples, so that the bootstrap stays quick.
_MAX_RESAMPLED_VALUES = 10**7
_MIN_RESAMPLES = 40  # one for each 2.5% of the distribution


def wilson(percent: float, count: int) -> Interval:
    """Wilson's score interval for a percentage of `count` trials. Its width does not vanish at 0 or 100."""
    fraction = percent / 100
    correction = _Z**2 / count
    centre = fraction + correction / 2
    half_width = math.sqrt(correction * (fraction * (1 - fraction) + correction / 4))
    low = 100 * (centre - half_width) / (1 + correction)
    high = 100 * (centre + half_width) / (1 + correction)
    return max(0.0, low), min(100.0, high)


def of_mean(values: Sequence[float], intervals: Sequence[Interval]) -> Interval:
    """The interval of the mean of independent values. Their half-widths add in quadrature (the MOVER method)."""
    half_widths = np.array(intervals) - np.array(values)[:, None]
    below, above = np.linalg.norm(half_widths, axis=0).tolist()
    return (sum(values) - below) / len(values), (sum(values) + above) / len(values)


def bootstrap(metrics: Callable[[np.ndarray], Metrics], records: np.ndarray) -> dict[str, Interval]:
    """Seeded percentile bootstrap over the images, for each metric that is a float. A single image gives none."""
    count = len(records)
    if count == 1:
        return {}
    resamples = min(_RESAMPLES, _MAX_RESAMPLED_VALUES // records.size)
    resamples = max(resamples, _MIN_RESAMPLES)
    generator = np.random.RandomState(0)
    values_by_key: dict[str, list[float]] = defaultdict(list)
    for _ in range(resamples):
        rows = generator.randint(count, size=count)
        for key, value in metrics(records[rows]).items():
            if isinstance(value, float):
                values_by_key[key].append(value)
    return {key: _middle_95_percent(values) for key, values in values_by_key.items()}


def _middle_95_percent(values: list[float]) -> Interval:
    return float(np.percentile(values, 2.5)), float(np.percentile(values, 97.5))
