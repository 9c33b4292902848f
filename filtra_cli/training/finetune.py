"""Starting from another run's weights."""

from dataclasses import replace
from pathlib import Path

from filtra_cli.config.datasets import PUBLIC, DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.config.values import Settings, settings_of
from filtra_cli.errors import InputError
from filtra_cli.models.network import Network
from filtra_cli.runs.checkpoints import Checkpoint, read_checkpoint


def inherited_settings(run: Path) -> Settings:
    """The settings that describe a run's network and the images that it takes."""
    parent = read_checkpoint(run)
    model = {key: value for key, value in settings_of(parent.config).items() if key.startswith("model.")}
    return model | {"data.size": parent.spec.size, "data.channels": parent.spec.channels}


def keep_normalisation(config: Config, spec: DataSpec, parent: Checkpoint) -> DataSpec:
    """The spec with the mean and spread that the parent's first layer learned on."""
    if spec.channels != parent.spec.channels:
        raise InputError(f"{parent.path} takes {parent.spec.channels} channel(s), but the data has {spec.channels}.")
    return spec if config.data.name in PUBLIC else replace(spec, mean=parent.spec.mean, std=parent.spec.std)


def inherit_weights(network: Network, parent: Checkpoint) -> None:
    """Copy all weights, except a last layer for other classes or a head for another task."""
    fresh: tuple[str, ...] = ("preprocess.",)
    if network.config.task != parent.config.task:
        fresh += ("head.",)
    elif network.spec.classes != parent.spec.classes:
        fresh += ("head.output.",)
    own = network.state_dict()
    wanted = {name: tensor.shape for name, tensor in own.items() if not name.startswith(fresh)}
    given = {name: tensor for name, tensor in parent.weights.items() if not name.startswith(fresh)}
    same_group = network.config.model.group == parent.config.model.group
    if not same_group or wanted != {name: tensor.shape for name, tensor in given.items()}:
        raise InputError(f"The network of {parent.path} does not fit these settings. Drop your model.* changes.")
    network.load_state_dict(own | given)
