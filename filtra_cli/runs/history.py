"""What a stored network has met. A run of format 1 or 2 does not say, so its data is asked."""

import contextlib
from dataclasses import replace
from pathlib import Path

from filtra_cli.config.datasets import PUBLIC
from filtra_cli.config.schema import DataConfig
from filtra_cli.data import datasets
from filtra_cli.data.splitting.history import History, hashes_of
from filtra_cli.errors import InputError
from filtra_cli.messages import warn
from filtra_cli.runs.checkpoints import Checkpoint, read_checkpoint
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.build import labels_of

_MOST_PARENTS = 16


def data_of(checkpoint: Checkpoint) -> DataConfig:
    """A resumed run may have been told a new place for its data."""
    folder, data = RunFolder.of(checkpoint.path), checkpoint.config.data
    if checkpoint.path in (folder.best, folder.last) and folder.config_file.is_file():
        now = folder.read_config().data
        return replace(data, path=now.path, labels=now.labels, labelled_area=now.labelled_area)
    return data


def history_of(checkpoint: Checkpoint, parents: int = _MOST_PARENTS) -> History | None:
    config = replace(checkpoint.config, data=data_of(checkpoint))
    if checkpoint.history is not None or config.data.name in PUBLIC:
        return checkpoint.history
    history, assignment = History(config.data), RunFolder.of(checkpoint.path).read_split()
    if config.train.init and parents:
        with contextlib.suppress(InputError):
            history = replace(
                history_of(read_checkpoint(Path(config.train.init)), parents - 1) or history, reading=config.data
            )
    marks: dict[str, int] = {}
    with contextlib.suppress(InputError):
        source = datasets.open_source(kind := labels_of(config))
        assignment, known = assignment or datasets.divide_as_stored(source, kind, checkpoint.spec), source.everything()
        marks = hashes_of(source, [key for keys in assignment.values() for key in keys if key in known])
    if assignment is None:
        warn(f"{checkpoint.path} does not record its training images, and they have gone. A score may include them.")
        return history
    names = {key: split for split, keys in assignment.items() for key in keys if key not in marks}
    return replace(history.with_split(marks, assignment), names=history.names | names)
