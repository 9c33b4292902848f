"""Turning what an earlier release stored into today's format, once, as it is loaded.

What an older format did differently becomes a named setting here, so that no other code tests a format's number.
"""

from dataclasses import asdict
from typing import Any, NamedTuple

from filtra_cli.config.datasets import Scaling, eight_bit
from filtra_cli.config.layers import Layer
from filtra_cli.config.schema import CONFIG_FORMAT
from filtra_cli.config.values import Settings, flatten
from filtra_cli.files import check_format


class _AddedSetting(NamedTuple):
    """A setting that configs have had since `first_format`, and the value that older configs behaved as."""

    key: str
    first_format: int
    earlier_value: object


_ADDED_SETTINGS = (
    _AddedSetting("train.balance", 2, "never"),
    _AddedSetting("model.start", 3, "he"),
    _AddedSetting("model.pretrained_norm", 3, False),
    _AddedSetting("data.area_size", 3, 0),
    _AddedSetting("data.literal", 4, True),
)


def _with_implied_settings(settings: Settings, config_format: int) -> Settings:
    """The settings of a config of that format, with what it meant by lacking the later keys."""
    implied = {added.key: added.earlier_value for added in _ADDED_SETTINGS if config_format < added.first_format}
    return implied | settings


def migrate_layer(layer: Layer) -> Layer:
    """A config file, such as a run's `config.yaml`, in today's format. One that states no format is today's."""
    if layer.config_format is None:
        return layer
    return layer._replace(settings=_with_implied_settings(layer.settings, layer.config_format))


def migrate_config(tree: dict[str, Any], source: object) -> dict[str, Any]:
    """The config stored in a checkpoint or a result, in today's format. `source` is named in errors."""
    check_format(tree.get("format"), CONFIG_FORMAT, source)
    return _with_implied_settings(flatten(tree), tree["format"]) | {"format": CONFIG_FORMAT}


def migrate_result(record: dict[str, Any], source: object) -> dict[str, Any]:
    """The contents of a `result.json` in today's format. Only its config has changed so far."""
    if not isinstance(record.get("config"), dict):
        return record
    return record | {"config": migrate_config(record["config"], source)}


def migrate_checkpoint(contents: dict[str, Any], source: object) -> dict[str, Any]:
    """The contents of a checkpoint in today's format."""
    migrated = contents | {"config": migrate_config(contents["config"], source)}
    if contents["format"] < 4:
        migrated["spec"] = _with_scaling(_with_reading_rules(contents["spec"]))
    return migrated


def _with_reading_rules(spec: dict[str, Any]) -> dict[str, Any]:
    """A spec of formats 1 to 3 with its `ReadingRules`.

    The spec decides, and not the checkpoint's format: a run that a later release resumed kept its way of reading.
    """
    reads_as_format_2 = spec.get("reading", 2) < 3
    reading = {
        "pixels_only": reads_as_format_2,
        "first_frame_only": reads_as_format_2,
        "scale_by_file_type": spec.get("scaling") is None,
        "first_plane_of_stack": True,
        "trust_alpha_tag": True,
        "keep_monochrome1": True,
        "no_data_per_band": True,
        "palette_alpha_as_indices": True,
        "labels_by_file_size": True,
        "lenient_zarr": True,
        "resize_with_torch": True,
    }
    return spec | {"reading": reading}


def _with_scaling(spec: dict[str, Any]) -> dict[str, Any]:
    """A spec with a `Scaling`, which format 1 lacked.

    Such a run still reads its files by `scale_by_file_type`. Its scaling describes that to exports and fine-tuning.
    """
    if spec.get("scaling") is not None:
        return spec
    channels = spec["channels"]
    if spec.get("value_range") is None:
        scaling = eight_bit(channels, rule="type")
    else:
        low, high = spec["value_range"]
        scaling = Scaling(low=(low,) * channels, high=(high,) * channels, fill=(low,) * channels)
    return spec | {"scaling": asdict(scaling)}
