"""What a run's config and spec say about its objects."""

from dataclasses import replace

from filtra_cli.config.datasets import DataSpec, ObjectRules
from filtra_cli.config.schema import Config
from filtra_cli.tasks.objects.channels import Channels

_MIN_PROBABILITY = 0.75
_MIN_PROBABILITY_OF_DOTS = 0.65  # a spot has no sharp edge, so its pixels are less sure. Chosen on training fields


def channels_of(config: Config, spec: DataSpec) -> Channels:
    return Channels(has_heading=config.data.angle_column is not None, period=config.data.period, classes=spec.classes)


def rules_of(config: Config, spec: DataSpec, scale: float = 1.0) -> ObjectRules:
    """The rules that training chose, with the user's `--min-probability`, for objects `scale` times as large."""
    threshold = config.data.min_probability
    if threshold is None:
        threshold = _MIN_PROBABILITY_OF_DOTS if spec.objects.dot_radius else _MIN_PROBABILITY
    rules = spec.objects
    return replace(
        rules,
        shrink=max(1, round(rules.shrink * scale)),
        least_area=max(1, round(rules.least_area * scale**2)),
        least_probability=threshold,
        dot_radius=rules.dot_radius * scale,
    )
