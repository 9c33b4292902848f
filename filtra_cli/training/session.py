"""One process's part in a run: load, train, test and record."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from filtra_cli.config.datasets import PUBLIC
from filtra_cli.config.layers import DATA_PATHS
from filtra_cli.config.schema import Config
from filtra_cli.config.values import differences
from filtra_cli.data.cache.loaded import Dataset
from filtra_cli.data.datasets import load_dataset
from filtra_cli.data.splitting.history import History
from filtra_cli.data.splitting.splits import Assignment
from filtra_cli.errors import InputError, NotFinite
from filtra_cli.machine import devices
from filtra_cli.machine.cores import usable_cores
from filtra_cli.machine.ranks import Ranks
from filtra_cli.machine.threads import use_threads
from filtra_cli.messages import warn
from filtra_cli.models.network import count_weights
from filtra_cli.models.pretrained import load_pretrained
from filtra_cli.runs.checkpoints import Checkpoint, read_checkpoint
from filtra_cli.runs.folder import RunFolder
from filtra_cli.runs.history import history_of
from filtra_cli.tasks.build import build_network, labels_of
from filtra_cli.tasks.scoring import final_score
from filtra_cli.training import finetune, results
from filtra_cli.training.loop import Loop, Progress
from filtra_cli.training.stepping import Stepper
from filtra_cli.training.unlabelled.rounds import SelfTrainingLoop

# What a resumed run may change. Any other setting shapes the weights, the optimiser's state or the batches.
RESUMABLE = {*DATA_PATHS, "data.min_probability", "model.engine", "description"} | {
    f"train.{name}"
    for name in (
        *("epochs", "max_steps", "lr", "momentum", "weight_decay", "schedule", "warmup", "step_epochs"),
        *("step_factor", "device", "precision", "checkpoint_minutes", "log_every", "validate_every", "test"),
        *("threads", "compile"),
    )
}


@dataclass(frozen=True)
class RunContext:
    """All that the ranks need from the disk of rank 0, which the others may not see."""

    folder: RunFolder
    config: Config
    changed: set[str]
    assignment: Assignment | None
    last: Checkpoint | None
    parent: Checkpoint | None
    history: History | None


def _run_context(folder: RunFolder, config: Config) -> RunContext:
    last = read_checkpoint(folder.last) if folder.last.exists() else None
    if folder.has_saved and (last is None or last.training is None):
        raise InputError(f"{folder.last} is missing, or holds no training state. Start anew from the run with --init.")
    changes = differences(last.config if last else folder.read_config(), config)
    for key, value in changes.items():
        # Until there is a checkpoint, only the stored split holds the run to anything.
        if key not in RESUMABLE and (last is not None or key.startswith(("data.", "task"))):
            raise InputError(
                f"A resumed run cannot change {key} (to {value}). Start a new run, with --init to keep the weights."
            )
    parent = read_checkpoint(Path(config.train.init)) if config.train.init and last is None else None
    history = last.history if last else history_of(parent) if parent else None
    return RunContext(folder, config, set(changes), folder.read_split(), last, parent, history)


def _check_changes(loop: Loop, changed: set[str]) -> None:
    """Refuse a change that could have no effect."""
    train, step = loop.config.train, loop.progress.step
    by_epochs, lengths = loop.planned, {"train.epochs", "train.max_steps"}
    if loop.total < step:
        raise InputError(f"The run has taken {step} steps already, more than the {loop.total} now asked for.")
    if changed & lengths == {"train.epochs"} and loop.total < by_epochs:
        raise InputError(
            f"--epochs {loop.epochs} would be ignored, as the run stops at {train.max_steps} steps. "
            "Raise --max-steps too, or lift it with --set train.max_steps=null."
        )
    if changed & lengths == {"train.max_steps"} and (train.max_steps or 0) > by_epochs:
        raise InputError(f"--max-steps would be ignored, as the run's epochs end at step {by_epochs}. Raise --epochs.")
    idle = (
        {key for key in changed if key.startswith("train.")} - lengths - {"train.device", "train.threads", "train.test"}
    )
    if idle and step == loop.total:
        raise InputError(f"{min(idle)} would be ignored, as the run is finished. Extend it with --epochs.")


def _require_alike(ranks: Ranks, data: Dataset, fingerprint: int, device: torch.device) -> None:
    """Each rank has read its own machine's files. Other files there would be split otherwise, and leak."""
    facts = ranks.gather(((fingerprint, data.test.checksum(), data.spec.classes), device.type))
    for rank, (images, kind) in enumerate(facts):
        if images != facts[0][0]:
            raise InputError(
                f"Rank {rank} reads other images or labels than rank 0. Give every machine the same data at the "
                "same path, and the same versions of the libraries that decode it."
            )
        if kind != facts[0][1]:
            raise InputError(f"Rank {rank} would train on {kind}, but rank 0 on {facts[0][1]}. Choose with --device.")


def _prepare(context: RunContext, ranks: Ranks) -> Loop:
    config, last, kind = context.config, context.last, labels_of(context.config)
    use_threads(config.train.threads)
    device = ranks.together(lambda: devices.pick_device(config.train.device, ranks.local))
    data = ranks.together(
        lambda: load_dataset(config, kind, context.assignment, last.spec if last else None, context.history)
    )
    fingerprint = data.fingerprint()
    if ranks.size > 1:
        _require_alike(ranks, data, fingerprint, device)
    spec = finetune.keep_normalisation(config, data, context.parent) if context.parent else data.spec
    torch.manual_seed(config.train.seed)
    network = build_network(config, spec)
    if context.parent is not None:
        finetune.inherit_weights(network, context.parent)
    elif last is None:
        ranks.together(lambda: load_pretrained(network, config.model) if ranks.leads else None)
    stepper = Stepper(network, device, ranks)
    progress = Progress(fingerprint, torch.get_num_threads(), ranks.size)
    if last is not None and last.training is not None:
        progress = Progress(**last.training["progress"])
        if progress.fingerprint != fingerprint:
            also = f"or {config.data.unlabelled} " * bool(config.data.unlabelled)
            raise InputError(
                f"The images in {config.data.path or config.data.name} {also}are not those that the run began with. "
                "Restore them, or start a new run with --init."
            )
        if config.train.threads:
            progress.threads = config.train.threads
        elif progress.ranks == ranks.size and progress.threads <= usable_cores():
            use_threads(progress.threads)  # sums are rounded differently under another count
    loop = (Loop if data.pool is None else SelfTrainingLoop)(stepper, data, context.folder, progress)
    _check_changes(loop, context.changed)
    if last is not None and last.training is not None:  # only now, since the loop may have changed the optimiser
        stepper.restore(last.weights, last.training)
    return loop


def _overview(loop: Loop) -> dict[str, str]:
    config, data, stepper = loop.config, loop.data, loop.stepper
    model, spec = config.model, data.spec
    kind = f"{model.conv}, {model.basis} basis" if model.conv == "filtra" else model.conv
    if model.pretrained:
        kind = f"{'one copy' if model.conv == 'vanilla' else 'the copies'} of a pretrained {model.pretrained}"
    start = f", from step {loop.progress.step}" if loop.progress.step else ""
    unlabelled = f", {len(data.pool):,} unlabelled" if data.pool else ""
    return {
        "run": str(loop.folder.path),
        "images": f"{len(data.train):,} train, {len(data.val):,} validation, {len(data.test):,} test{unlabelled}",
        "input": f"{spec.size}x{spec.size}, {spec.channels} channel{'s' * (spec.channels > 1)}",
        "task": loop.task.describe(),
        "network": f"{model.group.upper()} {model.backbone} ({kind}), {count_weights(stepper.network):,} weights",
        "training": f"{loop.total:,} steps of {loop.batch_size} {loop.task.taken}{start}",
        "device": f"{stepper.device}, {stepper.precision}"
        + (f", {loop.ranks.size} ranks" if loop.ranks.size > 1 else ""),
    }


def _train_and_test(loop: Loop) -> dict[str, Any]:
    try:
        loop.run()
    except NotFinite as error:
        raise NotFinite(f"{error} Try a lower train.lr.") from None
    best, network = (
        loop.ranks.share(read_checkpoint(loop.folder.path) if loop.ranks.leads else None),
        loop.stepper.ema_model,
    )
    network.load_state_dict(best.weights)
    network.spec = best.spec
    more, tested = loop.conclude(), loop.config.train.test and len(loop.data.test)
    return results.summary(loop, final_score(network, loop.data.test, loop.ranks) if tested else None) | more


def lead(folder: RunFolder, config: Config, announce: Callable[[dict[str, str]], None]) -> dict[str, Any]:
    """Run as rank 0, holding the folder's lock. The folder changes only once the request is known to be good."""
    ranks, context = Ranks.from_environment(), _run_context(folder, config)
    with ranks.connected():
        loop = _prepare(ranks.share(context), ranks)
        announce(_overview(loop))
        warn(*loop.data.warnings)
        if loop.progress.step < loop.total:
            folder.result.unlink(missing_ok=True)
        folder.write_config(config)
        if context.last is None:
            folder.write_record("versions", {**devices.versions(), "hardware": devices.hardware(loop.stepper.device)})
        if context.assignment is None and config.data.name not in PUBLIC:
            folder.write_record("split", {**loop.data.assignment})
            if loop.data.areas:
                folder.write_record("areas", {"areas": loop.data.areas})
        result = _train_and_test(loop)
    folder.write_record("result", result | results.provenance(loop))
    return {"run": str(folder.path), **result}


def follow() -> None:
    """Run as any other rank, which touches no file of the run."""
    ranks = Ranks.from_environment()
    with ranks.connected():
        _train_and_test(_prepare(ranks.share(None), ranks))
