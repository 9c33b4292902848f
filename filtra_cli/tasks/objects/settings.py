"""What a run's config and spec say about its objects."""

from dataclasses import replace

from filtra_cli.config.datasets import DataSpec, ObjectRules
from filtra_cli.config.schema import Config
from filtra_cli.tasks.objects.channels import Channels


def channels_of(config: Config, spec: DataSpec) -> Channels:
    return Channels(has_heading=config.data.angle_column is not None, period=config.data.period, classes=spec.classes)


def rules_of(config: Config, spec: DataSpec) -> ObjectRules:
    """The rules that training chose, with the user's `--min-probability`."""
    return replace(spec.objects, least_probability=config.data.min_probability)
