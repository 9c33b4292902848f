"""From a config to its task, its labels and its network."""

from typing import Any

import torch

from filtra_cli.config.datasets import DataSpec, default_spec
from filtra_cli.config.schema import Config
from filtra_cli.models.network import Network
from filtra_cli.models.pretrained import load_pretrained
from filtra_cli.tasks.base import Task
from filtra_cli.tasks.labels import Labels
from filtra_cli.tasks.registry import task_info


def task_type(config: Config) -> type[Task[Any]]:
    """The class of the config's task. Raises `InputError` if the config does not suit it."""
    task_class = task_info(config).load()
    task_class.check(config)
    return task_class


def labels_of(config: Config) -> Labels:
    """The reader of the labels that the config's task learns from."""
    return task_type(config).labels_type(config.data)


def task_of(network: Network) -> Task[Any]:
    return task_type(network.config)(network.config, network.spec)


def build_network(config: Config, spec: DataSpec | None = None) -> Network:
    """A network with random weights. Without a spec, it is for the config's public data set, or for dummy data."""
    spec = spec or default_spec(config)
    task = task_type(config)(config, spec)
    return Network(config, spec, task)


def fresh_network(config: Config) -> Network:
    """The network at the start of training: random weights, and any pretrained ones that the config names."""
    network = build_network(config)
    load_pretrained(network, config.model)
    return network


def seeded_network(config: Config) -> Network:
    """`fresh_network` from the config's seed, in evaluation mode."""
    torch.manual_seed(config.train.seed)
    return fresh_network(config).eval()
