"""The one place where a preset, a file, flags, a parent run and the data become a config.

A recipe is a preset for the user's own images. Each task has two: one from scratch, and one pretrained.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from filtra_cli.config import trust, yaml_text
from filtra_cli.config.layers import (
    Layer,
    file_layers,
    is_file_name,
    merged,
    preset_layer,
    preset_names,
    with_absolute_paths,
)
from filtra_cli.config.overridden import override_warnings
from filtra_cli.config.schema import Config, ModelConfig
from filtra_cli.config.settings import SETTINGS
from filtra_cli.config.user_code import BUILT_IN_BACKBONES
from filtra_cli.config.values import Settings, build, differences, parse_settings, settings_of
from filtra_cli.data.discovery import manifest
from filtra_cli.errors import InputError
from filtra_cli.messages import warn
from filtra_cli.runs.migrate import migrate_layer
from filtra_cli.tasks.info import DEFAULT_RECIPES
from filtra_cli.tasks.registry import TASK_INFOS, check_task, find_task, task_info

_DEFAULT_RECIPE = DEFAULT_RECIPES[0]
_PRETRAINED_RECIPES = {info.recipes[1] for info in TASK_INFOS}
_RECIPES = {info.recipes[0] for info in TASK_INFOS} | _PRETRAINED_RECIPES


class _Conflict(NamedTuple):
    """A preset's `key` would overrule the user's `user_keys`. If the user sets one, it is set to `off_value`."""

    key: str
    off_value: object
    user_keys: tuple[str, ...]


_CONFLICTS = (
    _Conflict("train.auto_least", 0, ("train.auto_steps", "train.auto_epochs")),
    _Conflict("train.pool_optimizer", None, ("train.optimizer",)),
)


def parse_assignments(assignments: Iterable[str]) -> dict[str, object]:
    """The keys and values of `--set key=value` flags. A value is YAML, but text such as a path is taken as typed."""
    overrides: dict[str, object] = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes key=value, such as train.lr=1e-3, not '{assignment}'.")
        key = key.strip()
        is_text = key in SETTINGS and SETTINGS[key].scalar_type is str
        if is_text and value != "null":
            overrides[key] = value
        else:
            overrides[key] = yaml_text.parse(value.rstrip(), f"--set {key}")
    return overrides


def override_settings(overrides: Mapping[str, object]) -> Settings:
    """Values from flags or from Python, parsed, with paths taken from the working directory."""
    return with_absolute_paths(parse_settings(overrides), Path.cwd())


def _moved_file(old_file: Path, old_data: Path, new_data: Path) -> Path | None:
    """The new data's own copy of a label file: in the same place relative to the data, or directly inside it."""
    candidates = [new_data / old_file.name]
    if old_file.is_relative_to(old_data.parent):
        same_place = os.path.normpath(new_data / os.path.relpath(old_file, old_data))
        candidates.insert(0, Path(same_place))
    return next((path for path in candidates if path != old_file and path.exists()), None)


def _require_no_other_labels(old_file: Path, new_data: Path) -> None:
    """Refuse to go on with the run's label file if the new data holds a file of its type that may be meant instead."""
    if not old_file.suffix or not new_data.is_dir() or old_file.parent == new_data:
        return
    for path in sorted(new_data.iterdir()):
        if path.suffix.lower() == old_file.suffix.lower() and not path.name.startswith("."):
            raise InputError(f"The labels could be {path}, or the run's own, {old_file}. Choose with --labels.")


def relocated(settings: Settings, overrides: Settings) -> Settings:
    """A run's settings under overrides. If these name other data, its own label files replace the run's."""
    if not settings["data.path"] or overrides.get("data.path") in (None, settings["data.path"]):
        return settings | overrides
    old_data = Path(settings["data.path"])
    new_data = Path(overrides["data.path"])
    if "data.labels" not in overrides and manifest.lists_labels(new_data):
        return settings | {"data.labels": None} | overrides
    moved: Settings = {}
    for key in ("data.labels", "data.labelled_area"):
        if not settings[key] or key in overrides:
            continue
        old_file = Path(settings[key])
        new_file = _moved_file(old_file, old_data, new_data)
        if new_file is not None:
            moved[key] = str(new_file)
        elif key == "data.labels":
            _require_no_other_labels(old_file, new_data)
    return settings | moved | overrides


def _needs_recipe(layers: list[Layer]) -> bool:
    """Whether the layers are about the user's own images, and none of them describes a network."""
    if not all(layer.is_hand_written for layer in layers):
        return False
    settings = merged(layers)
    if "model.channels" in settings or settings.get("model.backbone") in BUILT_IN_BACKBONES:
        return False
    return settings.get("data.name", "images") == "images"


def _read_layers(preset: str | None, file: Path | None) -> list[Layer]:
    layers = []
    if preset is not None:
        layers.append(preset_layer(preset))
    if file is not None:
        layers += [migrate_layer(layer) for layer in file_layers(file)]
    if _needs_recipe(layers):
        layers.insert(0, preset_layer(_DEFAULT_RECIPE))
    return layers


def _with_recipe_of_task(layer: Layer, task: str, requested: Settings) -> Layer:
    """The task's recipe in place of a layer that is any recipe. Another layer is returned as it is."""
    if layer.preset not in _RECIPES:
        return layer
    from_scratch, pretrained = find_task(task, requested.get).recipes
    if requested.get("model.pretrained") or layer.preset in _PRETRAINED_RECIPES:
        return preset_layer(pretrained)
    return preset_layer(from_scratch)


def _resolve_conflicts(user_settings: Settings) -> Settings:
    """The settings that keep a preset from overruling the user."""
    settings = {}
    for conflict in _CONFLICTS:
        if any(key in user_settings for key in conflict.user_keys):
            settings[conflict.key] = user_settings.get(conflict.key, conflict.off_value)
    return settings


def _flips_of_group(layers: list[Layer], top_settings: Settings) -> Settings:
    """Switch a recipe's flips off under a group without flips, where a flipped image may have another label.

    The paper's presets keep theirs, which are part of the benchmark. So does any file or flag that sets them.
    """
    explicit = merged(layer for layer in layers if layer.preset is None) | top_settings
    group = (merged(layers) | top_settings).get("model.group", ModelConfig.group)
    if "augment.mirror" in explicit or group.startswith("d"):
        return {}
    return {"augment.mirror": False}


def resolve(
    preset: str | None,
    file: Path | None = None,
    overrides: Mapping[str, object] | None = None,
    network_of: Callable[[Path], Settings] | None = None,
    task_of_data: Callable[[Settings], str | None] | None = None,
    quiet: bool = False,
) -> Config:
    """The config from, in rising order of precedence: a preset, a file, the run in `train.init`, and overrides.

    However the task was chosen, any recipe among the layers is replaced by that task's own.

    Args:
        preset: The name of a preset.
        file: A YAML file.
        overrides: Nested or dotted settings, from flags or from Python.
        network_of: Gives the settings to inherit from the run in `train.init`.
        task_of_data: Infers the task from the data, if nothing names one.
        quiet: Do not warn of settings that have no effect.
    """
    flags = override_settings(overrides or {})
    layers = _read_layers(preset, file)

    parent_run = (merged(layers) | flags).get("train.init")
    inherited = network_of(Path(parent_run)) if parent_run and network_of else {}
    top_settings = inherited | flags

    if any(layer.preset in _RECIPES for layer in layers):
        requested = merged(layers) | top_settings
        task = requested.get("task")
        if not task and task_of_data is not None:
            task = task_of_data(requested)
        task = task or Config.task
        layers = [_with_recipe_of_task(layer, task, requested) for layer in layers]
        top_settings["task"] = task
        top_settings |= _flips_of_group(layers, top_settings)

    user_settings = merged(layer for layer in layers if layer.is_hand_written) | flags
    trust.allow(user_settings.get("model.backbone"))
    config = build(merged(layers) | _resolve_conflicts(user_settings) | top_settings)
    check_task(config)
    if not quiet:
        warn(*override_warnings(config, user_settings))
    return config


def resolve_any(source: str | os.PathLike[str], overrides: Mapping[str, object]) -> Config:
    """The config of a preset's name or of a file's path, under overrides."""
    if isinstance(source, str) and not is_file_name(source):
        return resolve(source, None, overrides)
    return resolve(None, Path(source), overrides)


def _recipe_choosers(config: Config) -> Settings:
    """The settings of a config that choose its recipe: the task, and any that selects a variant of the task."""
    keys = ("task", task_info(config).when)
    return {key: value for key, value in settings_of(config).items() if key in keys}


def preset_of(config: Config) -> Config:
    """What a config's preset gives today for the config's task; or the config itself, if it has no preset."""
    if config.preset not in preset_names():
        return config
    return resolve(config.preset, None, _recipe_choosers(config))


def changes_from_preset(config: Config) -> Settings:
    """The settings to type after the preset's name to get this config. A task's recipe comes with the task."""
    if config.preset not in preset_names():
        return {}
    choosers = _recipe_choosers(config)
    from_bare_preset = differences(resolve(config.preset), config)
    changed_choosers = {key: value for key, value in from_bare_preset.items() if key in choosers}
    changes = changed_choosers | differences(preset_of(config), config)
    if config.preset in _RECIPES and config.augment.mirror and not config.model.group.startswith("d"):
        changes["augment.mirror"] = True  # as in the preset, but the group would switch it off
    return changes
