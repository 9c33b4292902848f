"""Loading a run's network and its test images."""

from dataclasses import replace
from pathlib import Path

from filtra_cli.config.datasets import PUBLIC
from filtra_cli.config.schema import Config
from filtra_cli.config.values import Settings, build, settings_of
from filtra_cli.data.datasets import Test, load_test
from filtra_cli.machine.devices import pick_device
from filtra_cli.messages import warn
from filtra_cli.models.network import Network
from filtra_cli.runs.checkpoints import read_checkpoint
from filtra_cli.runs.folder import RunFolder
from filtra_cli.runs.history import data_of, history_of
from filtra_cli.runs.resolve import relocated
from filtra_cli.tasks.build import labels_of, seeded_network


def trained_network(run: Path, overrides: Settings) -> Network:
    """A run's network, with `overrides` applied to its config.

    It is put on the best device of this machine, not the one it was trained on, unless `train.device` is overridden.
    """
    checkpoint = read_checkpoint(run)
    settings = settings_of(replace(checkpoint.config, data=data_of(checkpoint)))
    settings["train.device"] = "auto"
    config = build(relocated(settings, overrides))
    return checkpoint.network(config).to(pick_device(config.train.device))


def trained_or_seeded_network(source: Path | Config) -> Network:
    """On the CPU: the trained network of a run, or the untrained one that a config would start from."""
    if isinstance(source, Path):
        return read_checkpoint(source).network()
    return seeded_network(source)


def test_images(run: Path, network: Network, elsewhere: bool) -> Test:
    """The images to score a run on, without any that it was trained on.

    `elsewhere` says that the network's config names other data than the run's own.
    """
    config = network.config
    checkpoint = read_checkpoint(run)
    stored_split = None if config.data.name in PUBLIC else RunFolder.of(run).read_split()
    history = history_of(checkpoint) if elsewhere else checkpoint.history
    test = load_test(labels_of(config), network.spec, stored_split, history, elsewhere)
    warn(*test.warnings)
    return test
