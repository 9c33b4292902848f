"""The one place where a preset, a file, flags, a parent run and the data become a config."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import get_args

from filtra_cli.config import text
from filtra_cli.config.idle import idle_warnings
from filtra_cli.config.layers import Layer, anchored, file_layers, is_file_name, merged, preset_layer, preset_names
from filtra_cli.config.schema import Config
from filtra_cli.config.values import TYPES, Settings, build, checked, differences, settings_of
from filtra_cli.errors import InputError
from filtra_cli.messages import warn
from filtra_cli.tasks.info import GENERAL
from filtra_cli.tasks.registry import TASK_INFOS, check_task, find_task, task_info

# Each preset for the user's own images, and whether it is a pretrained one. Any of them stands for all.
_RECIPES = {name: bool(place) for listing in TASK_INFOS for place, name in enumerate(listing.recipes)}
# A preset's key is switched off, to this value, where it would overrule one of these keys of the user's.
_YIELDING = {
    "train.auto_least": (0, {"train.auto_steps", "train.auto_epochs"}),
    "train.pool_optimizer": (None, {"train.optimizer"}),
}


def override_settings(overrides: Mapping[str, object]) -> Settings:
    return anchored(checked(overrides), Path.cwd())


def relocated(settings: Settings, overrides: Settings) -> Settings:
    """A run's settings under overrides. A label table that lay in or beside the data has moved with it."""
    old, new = settings["data.path"], overrides.get("data.path")
    for key in ("data.labels", "data.labelled_area"):
        if old and new and (table := settings[key]) and Path(table).is_relative_to(Path(old).parent):
            moved = os.path.normpath(Path(new, os.path.relpath(table, old)))
            settings = settings | {key: moved if os.path.exists(moved) else table}
    return settings | overrides


def parse_assignments(assignments: Iterable[str]) -> dict[str, object]:
    """Read `--set key=value` flags. Text settings, paths among them, are taken as typed."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes key=value, such as train.lr=1e-3, not '{assignment}'.")
        kind = TYPES.get(key.strip())
        literal = (kind is str or str in get_args(kind)) and value != "null"
        overrides[key.strip()] = value if literal else text.parse(value, f"--set {key}")
    return overrides


def _needs_recipe(layers: list[Layer]) -> bool:
    """Not where a preset, a stored config or the user has described a network, nor for a public data set."""
    settings = merged(layers)
    described = any(layer.preset or layer.stored for layer in layers) or {"model.channels", "model.backbone"} & {
        *settings
    }
    return not described and settings.get("data.name", "images") == "images"


def resolve(
    preset: str | None,
    file: Path | None = None,
    overrides: Mapping[str, object] | None = None,
    network_of: Callable[[Path], Settings] | None = None,
    task_of_data: Callable[[Settings], str | None] | None = None,
) -> Config:
    """However the task was chosen, a preset for the user's own images is replaced by that task's recipe.

    `network_of` gives the settings of the run in `train.init`. `task_of_data` is asked if nothing names a task.
    """
    given = override_settings(overrides or {})
    layers = ([] if preset is None else [preset_layer(preset)]) + ([] if file is None else file_layers(file))
    layers = [preset_layer(GENERAL[0])] * _needs_recipe(layers) + layers
    parent = (merged(layers) | given).get("train.init")
    last = (network_of(Path(parent)) if parent and network_of else {}) | given
    asked = merged(layers) | last
    if any(layer.preset in _RECIPES for layer in layers):
        task = asked.get("task") or (task_of_data and task_of_data(asked)) or Config.task
        recipes, pretrained = find_task(task, asked.get).recipes, bool(asked.get("model.pretrained"))
        layers = [
            preset_layer(recipes[pretrained or _RECIPES[layer.preset]]) if layer.preset in _RECIPES else layer
            for layer in layers
        ]
        last["task"] = task
    own = merged(layer for layer in layers if not (layer.preset or layer.stored)) | given
    for key, (off, rivals) in _YIELDING.items():
        if own.keys() & rivals:
            last.setdefault(key, own.get(key, off))
    config = build(merged(layers) | last)
    check_task(config)
    warn(*idle_warnings(config, own))
    return config


def resolve_any(source: str | os.PathLike[str], overrides: Mapping[str, object]) -> Config:
    """Resolve a preset's name or a file's path."""
    if isinstance(source, str) and not is_file_name(source):
        return resolve(source, None, overrides)
    return resolve(None, Path(source), overrides)


def _choice(config: Config) -> Settings:
    """The settings that choose its recipe."""
    return {key: value for key, value in settings_of(config).items() if key in ("task", task_info(config).when)}


def preset_of(config: Config) -> Config:
    """The recipe that a config's preset has for its task today; the config itself if it has no preset."""
    return resolve(config.preset, None, _choice(config)) if config.preset in preset_names() else config


def changes_from_preset(config: Config) -> Settings:
    """What would have to be typed after the preset's name. A task's own recipe comes with the task."""
    if config.preset not in preset_names():
        return {}
    choosing = {
        key: value for key, value in differences(resolve(config.preset), config).items() if key in _choice(config)
    }
    return choosing | differences(preset_of(config), config)
