"""What a run starts or resumes from, and what may change when it resumes."""

from dataclasses import dataclass
from pathlib import Path

import torch

from filtra_cli.config.annotations import Trait
from filtra_cli.config.schema import Config
from filtra_cli.config.settings import keys_with
from filtra_cli.config.values import differences
from filtra_cli.data.labels import LabelReader
from filtra_cli.data.splitting.history import History
from filtra_cli.data.splitting.splits import Assignment
from filtra_cli.errors import InputError
from filtra_cli.machine.cores import usable_cores
from filtra_cli.machine.threads import use_threads
from filtra_cli.runs.checkpoints import Checkpoint, read_checkpoint
from filtra_cli.runs.folder import RunFolder
from filtra_cli.runs.history import earlier_data_of, history_of
from filtra_cli.training.loop import Loop
from filtra_cli.training.progress import Progress

_LENGTH_KEYS = {"train.epochs", "train.max_steps"}
_TESTING_KEYS = {"train.device", "train.threads", "train.test"}  # These have an effect on a finished run too.


@dataclass(frozen=True)
class RunContext:
    """All that the ranks need from the disk of rank 0, which the others may not see."""

    folder: RunFolder
    config: Config
    changed_keys: set[str]
    """The settings that differ from those that the run had."""
    assignment: Assignment | None
    """The stored split, if there is one yet."""
    last: Checkpoint | None
    """The checkpoint to resume from."""
    parent: Checkpoint | None
    """The run in `train.init`, until this one has a checkpoint of its own."""
    history: History | None
    """The images that this run or its parents have seen."""
    earlier_data: list[LabelReader]
    """The data of those parents, as long as `parent` is set."""


def _may_change(key: str, has_checkpoint: bool) -> bool:
    if key in keys_with(Trait.RESUMABLE):
        return True
    # Until there is a checkpoint, only the stored split holds the run to anything.
    return not has_checkpoint and not key.startswith(("data.", "task"))


def read_context(folder: RunFolder, config: Config) -> RunContext:
    """Read a run folder, and refuse a config that differs from the run's in a setting that must stay."""
    last = read_checkpoint(folder.last) if folder.last.exists() else None
    if folder.has_saved and (last is None or last.training is None):
        raise InputError(f"{folder.last} is missing, or holds no training state. Start anew from the run with --init.")
    changes = differences(last.config if last else folder.read_config(), config)
    for key, value in changes.items():
        if not _may_change(key, has_checkpoint=last is not None):
            raise InputError(
                f"A resumed run cannot change {key} (to {value}). Start a new run, with --init to keep the weights."
            )

    parent = None
    history = None
    earlier_data = []
    if last is not None:
        history = last.history
    elif config.train.init:
        parent = read_checkpoint(Path(config.train.init))
        history = history_of(parent)
        earlier_data = earlier_data_of(parent)
    return RunContext(folder, config, set(changes), folder.read_split(), last, parent, history, earlier_data)


def starting_progress(context: RunContext, fingerprint: int, rank_count: int) -> Progress:
    """A new run's progress; or the stored one, in which case torch goes back to the run's number of threads.

    `fingerprint` is a hash of the data as it is now.
    """
    if context.last is None or context.last.training is None:
        return Progress(fingerprint, torch.get_num_threads(), rank_count)

    config = context.config
    progress = Progress(**context.last.training["progress"])
    if progress.fingerprint != fingerprint:
        places = config.data.path or config.data.name
        if config.data.unlabelled:
            places = f"{places} or {config.data.unlabelled}"
        raise InputError(
            f"The images in {places} are not those that the run began with. "
            "Restore them, or start a new run with --init."
        )
    if config.train.threads:
        progress.threads = config.train.threads
    elif progress.ranks == rank_count and progress.threads <= usable_cores():
        use_threads(progress.threads)  # Under another count, sums are rounded differently.
    return progress


def refuse_ineffective_changes(loop: Loop, changed_keys: set[str]) -> None:
    """Refuse a changed setting that could have no effect on the rest of the run."""
    max_steps = loop.config.train.max_steps
    step = loop.progress.step
    if loop.total_steps < step:
        raise InputError(f"The run has taken {step} steps already, more than the {loop.total_steps} now asked for.")

    changed_lengths = changed_keys & _LENGTH_KEYS
    if changed_lengths == {"train.epochs"} and loop.total_steps < loop.planned_steps:
        raise InputError(
            f"--epochs {loop.epochs} would be ignored, as the run stops at {max_steps} steps. "
            "Raise --max-steps too, or lift it with --set train.max_steps=null."
        )
    if changed_lengths == {"train.max_steps"} and max_steps is not None and max_steps > loop.planned_steps:
        raise InputError(
            f"--max-steps would be ignored, as the run's epochs end at step {loop.planned_steps}. Raise --epochs."
        )

    training_keys = {key for key in changed_keys if key.startswith("train.")} - _LENGTH_KEYS - _TESTING_KEYS
    if training_keys and step == loop.total_steps:
        raise InputError(f"{min(training_keys)} would be ignored, as the run is finished. Extend it with --epochs.")
