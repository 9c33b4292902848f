"""From a config to its task, its labels and its network."""

from typing import Any

import torch

from filtra_cli.config.datasets import PUBLIC, DataSpec, default_spec
from filtra_cli.config.schema import Config
from filtra_cli.config.user_code import is_user_code
from filtra_cli.errors import InputError
from filtra_cli.models.backbones import check_backbone
from filtra_cli.models.network import Network
from filtra_cli.models.pretrained import load_pretrained
from filtra_cli.models.user_code import StoredCode
from filtra_cli.models.verify import require_equivariant
from filtra_cli.tasks.base import Task
from filtra_cli.tasks.labels import Labels
from filtra_cli.tasks.registry import task_info


def _check_inputs(config: Config) -> None:
    if set(config.data.inputs) <= {"scalar"}:
        return
    if config.data.name in PUBLIC:
        raise InputError(f"The channels of {config.data.name} are scalars. data.inputs applies to your own images.")
    if config.model.pretrained:
        raise InputError("A pretrained network takes only scalar channels. Drop model.pretrained or data.inputs.")


def task_type(config: Config) -> type[Task[Any]]:
    """The class of the config's task. Raises `InputError` if the config does not suit it."""
    check_backbone(config.model)
    _check_inputs(config)
    task_class = task_info(config).load()
    task_class.check(config)
    return task_class


def labels_of(config: Config) -> Labels:
    """The reader of the labels that the config's task learns from."""
    return task_type(config).labels_type(config.data)


def task_of(network: Network) -> Task[Any]:
    return task_type(network.config)(network.config, network.spec)


def build_network(config: Config, spec: DataSpec | None = None, stored_code: StoredCode | None = None) -> Network:
    """A network with random weights. Without a spec, it is for the config's public data set, or for dummy data.

    `stored_code` is a checkpoint's `code`, if the network is to take that checkpoint's weights.
    """
    spec = spec or default_spec(config)
    task = task_type(config)(config, spec)
    return Network(config, spec, task, stored_code)


def network_to_train(config: Config, spec: DataSpec, stored_code: StoredCode | None = None) -> Network:
    """`build_network`, which also refuses a user's backbone that is not equivariant, unless it is the baseline."""
    network = build_network(config, spec, stored_code)
    if is_user_code(config.model.backbone) and config.model.conv != "vanilla":
        require_equivariant(network)
    return network


def fresh_network(config: Config) -> Network:
    """The network at the start of training: random weights, and any pretrained ones that the config names."""
    network = build_network(config)
    load_pretrained(network, config.model)
    return network


def seeded_network(config: Config) -> Network:
    """`fresh_network` from the config's seed, in evaluation mode."""
    torch.manual_seed(config.train.seed)
    return fresh_network(config).eval()
