"""A run's network, and the images that it held out."""

from dataclasses import replace
from pathlib import Path

from filtra_cli.config.datasets import PUBLIC
from filtra_cli.config.values import Settings, build, settings_of
from filtra_cli.data.datasets import Test, load_test
from filtra_cli.machine.devices import pick_device
from filtra_cli.messages import warn
from filtra_cli.models.network import Network
from filtra_cli.runs.checkpoints import read_checkpoint
from filtra_cli.runs.folder import RunFolder
from filtra_cli.runs.history import data_of, history_of
from filtra_cli.runs.resolve import relocated
from filtra_cli.tasks.build import labels_of


def trained_network(run: Path, overrides: Settings) -> Network:
    """A run's network on the device asked for, not the one that it was trained on."""
    checkpoint = read_checkpoint(run)
    settings = settings_of(replace(checkpoint.config, data=data_of(checkpoint))) | {"train.device": "auto"}
    config = build(relocated(settings, overrides))
    return checkpoint.network(config).to(pick_device(config.train.device))


def test_images(run: Path, network: Network, elsewhere: bool) -> Test:
    config, checkpoint = network.config, read_checkpoint(run)
    assignment = None if config.data.name in PUBLIC else RunFolder.of(run).read_split()
    history = history_of(checkpoint) if elsewhere else checkpoint.history
    test = load_test(labels_of(config), network.spec, assignment, history, elsewhere)
    warn(*test.warnings)
    return test
