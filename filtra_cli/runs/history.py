"""Which images a stored network has seen. If its checkpoint does not say, that is rebuilt from the run's data."""

import contextlib
from dataclasses import replace
from pathlib import Path

from filtra_cli.config.datasets import PUBLIC
from filtra_cli.config.schema import Config, DataConfig
from filtra_cli.data.datasets.assigning import divide_as_stored
from filtra_cli.data.datasets.opening import open_source
from filtra_cli.data.labels import LabelReader
from filtra_cli.data.splitting.fingerprints import hashes_of
from filtra_cli.data.splitting.history import History
from filtra_cli.errors import InputError
from filtra_cli.messages import warn
from filtra_cli.runs.checkpoints import Checkpoint, read_checkpoint
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.build import labels_of

_MAX_ANCESTORS = 16  # ends the search if runs name each other in `train.init`


def data_of(checkpoint: Checkpoint) -> DataConfig:
    """The checkpoint's data settings, with the paths in its run's `config.yaml`, which a resume may have changed."""
    folder = RunFolder.of(checkpoint.path)
    stored = checkpoint.config.data
    if checkpoint.path not in (folder.best, folder.last) or not folder.config_file.is_file():
        return stored
    current = folder.read_config().data
    return replace(stored, path=current.path, labels=current.labels, labelled_area=current.labelled_area)


def history_of(checkpoint: Checkpoint, max_ancestors: int = _MAX_ANCESTORS) -> History | None:
    """The images that a network, and those that it was fine-tuned from, have seen. `None` for a public data set."""
    config = replace(checkpoint.config, data=data_of(checkpoint))
    if checkpoint.history is not None or config.data.name in PUBLIC:
        return checkpoint.history
    history = _inherited_history(config, max_ancestors)
    assignment = RunFolder.of(checkpoint.path).read_split()
    hashes: dict[str, int] = {}
    with contextlib.suppress(InputError):  # the data may have gone
        label_reader = labels_of(config)
        source = open_source(label_reader)
        assignment = assignment or divide_as_stored(source, label_reader, checkpoint.spec)
        available = source.everything()
        hashes = hashes_of(source, [key for key in _split_by_key(assignment) if key in available])
    if assignment is None:
        warn(f"{checkpoint.path} does not record its training images, and they have gone. A score may include them.")
        return history
    known_by_name = {key: split for key, split in _split_by_key(assignment).items() if key not in hashes}
    return replace(history.with_split(hashes, assignment), names=history.names | known_by_name)


def earlier_data_of(checkpoint: Checkpoint, max_ancestors: int = _MAX_ANCESTORS) -> list[LabelReader]:
    """Readers of the run's own data, and of that of each run that it was fine-tuned from."""
    config = replace(checkpoint.config, data=data_of(checkpoint))
    readers: list[LabelReader] = [] if config.data.name in PUBLIC else [labels_of(config)]
    if config.train.init and max_ancestors > 0:
        with contextlib.suppress(InputError):
            readers += earlier_data_of(read_checkpoint(Path(config.train.init)), max_ancestors - 1)
    return readers


def _inherited_history(config: Config, max_ancestors: int) -> History:
    """The history of the run in `train.init`. It is empty if there is no such run, or it cannot be read."""
    if config.train.init and max_ancestors > 0:
        with contextlib.suppress(InputError):
            parent = read_checkpoint(Path(config.train.init))
            history = history_of(parent, max_ancestors - 1)
            if history is not None:
                return replace(history, reading=config.data)
    return History(config.data)


def _split_by_key(assignment: dict[str, list[str]]) -> dict[str, str]:
    return {key: split for split, keys in assignment.items() for key in keys}
