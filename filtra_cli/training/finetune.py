"""Starting from another run's weights."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from filtra_cli.config.datasets import PUBLIC, DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.config.values import Settings, settings_of
from filtra_cli.data.batches.loaded import Dataset
from filtra_cli.errors import InputError
from filtra_cli.models.network import Network
from filtra_cli.runs.checkpoints import Checkpoint, read_checkpoint


def inherited_settings(run: Path) -> Settings:
    """The settings that describe a run's network and the images that it takes."""
    parent = read_checkpoint(run)
    model = {key: value for key, value in settings_of(parent.config).items() if key.startswith("model.")}
    reading = {"data.bands": parent.config.data.bands, "data.plane": parent.config.data.plane}
    return model | reading | {"data.size": parent.spec.size, "data.channels": parent.spec.channels}


def keep_normalisation(config: Config, data: Dataset, parent: Checkpoint) -> DataSpec:
    """The spec with the mean and spread that the parent's first layer learned on, if the data is in its units."""
    spec, old = data.spec, parent.spec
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
        data.notices.append(f"The pictures seem to be in other units than {parent.path} knew, and are normalised anew.")
        return spec
    return replace(spec, mean=tuple(mean.tolist()), std=tuple(std.tolist()))


def inherit_weights(network: Network, parent: Checkpoint) -> None:
    """Copy all weights, except a last layer for other classes or a head for another task."""
    fresh: tuple[str, ...] = ("preprocess.",)
    if network.config.task != parent.config.task:
        fresh += ("head.",)
    elif (network.spec.classes, network.config.data.period) != (parent.spec.classes, parent.config.data.period):
        fresh += ("head.output.",)
    own = network.state_dict()
    wanted = {name: tensor.shape for name, tensor in own.items() if not name.startswith(fresh)}
    given = {name: tensor for name, tensor in parent.weights.items() if not name.startswith(fresh)}
    same_group = network.config.model.group == parent.config.model.group
    if not same_group or wanted != {name: tensor.shape for name, tensor in given.items()}:
        raise InputError(f"The network of {parent.path} does not fit these settings. Drop your model.* changes.")
    network.load_state_dict(own | given)
