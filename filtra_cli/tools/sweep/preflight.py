"""Finding what would make a run fail at its start, before the first run starts."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from filtra_cli.config import trust
from filtra_cli.config.datasets import PUBLIC
from filtra_cli.config.schema import Config
from filtra_cli.data.datasets.opening import open_source
from filtra_cli.errors import InputError
from filtra_cli.tasks.build import build_network, fresh_network, labels_of
from filtra_cli.tools.sweep.plan import PlannedRun


def require_devices(names: Sequence[str]) -> None:
    """Refuse a GPU that this machine lacks. It only counts them, since a first kernel would take memory on each."""
    for name in dict.fromkeys(names):
        device = torch.device("cpu" if name == "auto" else name)
        if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
            raise InputError(f"There is no device {name}: torch finds {torch.cuda.device_count()} CUDA device(s).")


def _find_data(config: Config, download: bool) -> None:
    is_in_cache = config.data.name in PUBLIC and not config.data.path
    if download or not is_in_cache:
        open_source(labels_of(config)).everything()


def _build(config: Config, download: bool) -> None:
    if download and not config.train.init:
        fresh_network(config)
    else:
        build_network(config)


def check_runs(runs: Sequence[PlannedRun], download: bool) -> None:
    """List each distinct data set and build each distinct network.

    With `download`, public data and pretrained weights are fetched now, as a cluster's nodes may be offline.
    """
    checked_data = set()
    checked_networks = set()
    for run in runs:
        config = run.config
        data = (config.task, replace(config.data, limit=None, train_limit=None))
        network = (data, config.augment, config.model)
        try:
            trust.require(config.model.backbone)
            if data not in checked_data:
                _find_data(config, download)
            if network not in checked_networks:
                _build(config, download)
        except InputError as error:
            raise InputError(f"{run.name}: {error}") from None
        checked_data.add(data)
        checked_networks.add(network)
