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
    """The config's task, once the config is known to suit it."""
    kind = task_info(config).load()
    kind.check(config)
    return kind


def labels_of(config: Config) -> Labels:
    """The kind of label that the config's task learns from."""
    return task_type(config).kind(config.data)


def task_of(network: Network) -> Task[Any]:
    return task_type(network.config)(network.config, network.spec)


def build_network(config: Config, spec: DataSpec | None = None) -> Network:
    """A network of random weights. Without a spec, it is for the config's public data set or for a stand-in."""
    spec = spec or default_spec(config)
    return Network(config, spec, task_type(config)(config, spec))


def fresh_network(config: Config) -> Network:
    """The network as training finds it."""
    network = build_network(config)
    load_pretrained(network, config.model)
    return network


def seeded_network(config: Config) -> Network:
    torch.manual_seed(config.train.seed)
    return fresh_network(config).eval()
