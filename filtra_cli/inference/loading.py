"""A run's network, and the images that it held out."""

from pathlib import Path

from filtra_cli.config.datasets import PUBLIC
from filtra_cli.config.resolve import relocated
from filtra_cli.config.values import Settings, build, settings_of
from filtra_cli.data.batches.loaded import Split
from filtra_cli.data.datasets import load_test
from filtra_cli.machine.devices import pick_device
from filtra_cli.models.network import Network
from filtra_cli.notices import notify
from filtra_cli.runs.checkpoints import read_checkpoint
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks import labels_of


def trained_network(run: Path, overrides: Settings) -> Network:
    """A run's network on the device asked for, not the one that it was trained on."""
    checkpoint = read_checkpoint(run)
    settings = settings_of(checkpoint.config) | {"train.device": "auto"}
    folder = RunFolder.of(run)
    if checkpoint.path in (folder.best, folder.last) and folder.config_file.is_file():
        data = folder.read_config().data  # a resumed run may have been told a new place
        settings |= {"data.path": data.path, "data.labels": data.labels}
    config = build(relocated(settings, overrides))
    return checkpoint.network(config).to(pick_device(config.train.device))


def test_split(run: Path, network: Network, elsewhere: bool) -> Split:
    config = network.config
    assignment = None if config.data.name in PUBLIC else RunFolder.of(run).read_split()
    split, notices = load_test(labels_of(config), network.spec, assignment, elsewhere)
    notify(*notices)
    return split
