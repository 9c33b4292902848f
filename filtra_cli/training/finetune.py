"""Starting from another run's weights."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from filtra_cli.config.datasets import PUBLIC, DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.config.values import Settings, settings_of
from filtra_cli.data.cache.loaded import Dataset
from filtra_cli.errors import InputError
from filtra_cli.models.network import Network
from filtra_cli.runs.checkpoints import Checkpoint, read_checkpoint


def inherited_settings(run: Path) -> Settings:
    """The settings that describe a run's network and the images that it takes."""
    parent = read_checkpoint(run)
    model = {key: value for key, value in settings_of(parent.config).items() if key.startswith("model.")}
    reading = {f"data.{key}": getattr(parent.config.data, key) for key in ("bands", "plane", "level", "centre_crop")}
    return (
        model
        | reading
        | {"data.size": parent.spec.size // parent.spec.objects.shrink, "data.channels": parent.spec.channels}
    )


def keep_normalisation(config: Config, data: Dataset, parent: Checkpoint) -> DataSpec:
    """The spec with the mean and spread that the parent's first layer learned on, if the data is in its units."""
    spec, old = data.spec, parent.spec
    spec = replace(spec, objects=replace(spec.objects, more_levels=old.objects.more_levels))
    if spec.channels != old.channels:
        raise InputError(f"{parent.path} takes {old.channels} channel(s), but the data has {spec.channels}.")
    if config.data.name in PUBLIC or spec.scaling is None:
        return spec
    low, high = np.array([spec.scaling.low, spec.scaling.high])
    old_low, old_high = np.array([old.scaling.low, old.scaling.high] if old.scaling else old.value_range or [low, high])
    if np.all(low == old_low) and np.all(high == old_high):
        return replace(spec, mean=old.mean, std=old.std)
    ratio = (old_high - old_low) / (high - low)
    mean, std = (old_low - low) / (high - low) + ratio * old.mean, ratio * old.std
    if (np.abs(mean - spec.mean) > 10 * std).any() or (np.abs(np.log10(std / spec.std)) > 1).any():
        data.warnings.append(f"The images seem to be in other units than {parent.path} knew, and are normalised anew.")
        return spec
    return replace(spec, mean=tuple(mean.tolist()), std=tuple(std.tolist()))


def _known_classes(spec: DataSpec, old: DataSpec) -> dict[int, int]:
    """For each class that the parent had, its number there. A mask's class is also known by its value."""
    by_name = {number: old.classes.index(name) for number, name in enumerate(spec.classes) if name in old.classes}
    if spec.masks is None or old.masks is None or (spec.masks.space == "colour") != (old.masks.space == "colour"):
        return by_name
    if (len(spec.masks.values), len(old.masks.values)) != (len(spec.classes), len(old.classes)):
        return by_name  # objects have no class for the background
    values = enumerate(spec.masks.values)
    return {number: old.masks.values.index(value) for number, value in values if value in old.masks.values} | by_name


def inherit_weights(network: Network, parent: Checkpoint) -> None:
    """Copy all weights, except the last layer's for new classes, or a head for another task."""
    config, old, own = network.config, parent.config, network.state_dict()
    fresh: tuple[str, ...] = ("preprocess.", "head.output.") if config.task == old.task else ("preprocess.", "head.")
    wanted = {name: tensor.shape for name, tensor in own.items() if not name.startswith(fresh)}
    given = {name: tensor for name, tensor in parent.weights.items() if not name.startswith(fresh)}
    if config.model.group != old.model.group or wanted != {name: tensor.shape for name, tensor in given.items()}:
        raise InputError(f"The network of {parent.path} does not fit these settings. Drop your model.* changes.")
    if (config.task, config.data.period) == (old.task, old.data.period):
        known = _known_classes(network.spec, parent.spec)
        for name in (name for name in own.keys() & parent.weights.keys() if name.startswith("head.output.")):
            by_class = len(own[name]) == len(network.spec.classes) and network.spec.classes != parent.spec.classes
            if not by_class and own[name].shape == parent.weights[name].shape:
                given[name] = parent.weights[name]
            elif (len(own[name]), len(parent.weights[name])) == (len(network.spec.classes), len(parent.spec.classes)):
                given[name] = own[name].clone()
                given[name][list(known)] = parent.weights[name][list(known.values())]
    network.load_state_dict(own | given)
