"""One process's part in a run: load, train, test and record."""

from collections.abc import Callable
from typing import Any

import torch

from filtra_cli.config import trust
from filtra_cli.config.datasets import PUBLIC
from filtra_cli.config.schema import Config
from filtra_cli.data.cache.loaded import Dataset
from filtra_cli.data.datasets import load_dataset
from filtra_cli.errors import InputError, NotFinite
from filtra_cli.machine import devices
from filtra_cli.machine.ranks import Ranks
from filtra_cli.machine.threads import use_threads
from filtra_cli.messages import warn
from filtra_cli.models.network import Network
from filtra_cli.models.pretrained import load_pretrained
from filtra_cli.runs.checkpoints import read_checkpoint
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tasks.build import labels_of, network_to_train
from filtra_cli.tasks.scoring import final_score
from filtra_cli.training import finetune, results
from filtra_cli.training.chance import chance_problem
from filtra_cli.training.loop import Loop
from filtra_cli.training.resuming import RunContext, read_context, refuse_ineffective_changes, starting_progress
from filtra_cli.training.stepping import Stepper
from filtra_cli.training.unlabelled.rounds import SelfTrainingLoop


def _require_same_data(ranks: Ranks, data: Dataset, fingerprint: int) -> None:
    """Each rank has read its own machine's files. Other files there would be split otherwise, and leak."""
    hashes = ranks.gather((fingerprint, data.test.checksum(), data.spec.classes))
    for rank, rank_hashes in enumerate(hashes):
        if rank_hashes != hashes[0]:
            raise InputError(
                f"Rank {rank} reads other images or labels than rank 0. Give every machine the same data at the "
                "same path, and the same versions of the libraries that decode it."
            )


def _require_same_device_type(ranks: Ranks, device: torch.device) -> None:
    types = ranks.gather(device.type)
    for rank, rank_type in enumerate(types):
        if rank_type != types[0]:
            raise InputError(f"Rank {rank} would train on {rank_type}, but rank 0 on {types[0]}. Choose with --device.")


def _initial_network(context: RunContext, data: Dataset, ranks: Ranks) -> Network:
    """The network with its parent's weights, or pretrained ones, or random ones."""
    config = context.config
    parent = context.parent
    spec = data.spec if parent is None else finetune.keep_normalisation(config, data, parent)
    torch.manual_seed(config.train.seed)
    start = context.last or parent
    stored_code = None
    if start is not None and start.config.model.backbone == config.model.backbone:
        stored_code = start.code
    network = network_to_train(config, spec, stored_code)
    if parent is not None:
        finetune.inherit_weights(network, parent)
        finetune.check_dropped_classes(config, data, parent)
    elif context.last is None:  # Rank 0 alone loads them. `Stepper` sends them on to the others.
        ranks.together(lambda: load_pretrained(network, config.model) if ranks.leads else None)
    return network


def _prepare(context: RunContext, ranks: Ranks) -> Loop:
    """Load the data and the network, and return the loop, ready for its next step."""
    config = context.config
    last = context.last
    labels = labels_of(config)
    stored_spec = last.spec if last else None
    use_threads(config.train.threads)
    device = ranks.together(lambda: devices.pick_device(config.train.device, ranks.local))
    data = ranks.together(
        lambda: load_dataset(config, labels, context.assignment, stored_spec, context.history, context.earlier_data)
    )
    fingerprint = data.fingerprint()
    if ranks.size > 1:
        _require_same_data(ranks, data, fingerprint)
        _require_same_device_type(ranks, device)

    stepper = Stepper(_initial_network(context, data, ranks), device, ranks)
    progress = starting_progress(context, fingerprint, ranks.size)
    loop_type = Loop if data.pool is None else SelfTrainingLoop
    loop = loop_type(stepper, data, context.folder, progress)
    refuse_ineffective_changes(loop, context.changed_keys)
    if last is not None and last.training is not None:  # Only now, since the loop may have changed the optimiser.
        stepper.restore(last.weights, last.training)
    return loop


def _record_start(context: RunContext, loop: Loop) -> None:
    """Write the config and, for a new run, the versions and the split."""
    folder = context.folder
    if loop.progress.step < loop.total_steps:
        folder.result.unlink(missing_ok=True)
    folder.write_config(context.config)
    if context.last is None:
        folder.write_record("versions", {**devices.versions(), "hardware": devices.hardware(loop.stepper.device)})
    if context.assignment is None and context.config.data.name not in PUBLIC:
        if loop.data.areas:
            folder.write_record("areas", {"areas": loop.data.areas})
        # The split comes last, since a resumed run that finds it writes neither.
        folder.write_record("split", {**loop.data.assignment})


def _train_and_test(loop: Loop) -> dict[str, Any]:
    """Train to the end, test the best network, and return the summary."""
    try:
        loop.run()
    except NotFinite as error:
        raise NotFinite(f"{error} Try a lower train.lr.") from None

    ranks = loop.ranks
    best = ranks.broadcast(read_checkpoint(loop.folder.path) if ranks.leads else None)
    network = loop.stepper.ema_model
    network.load_state_dict(best.weights)
    network.spec = best.spec
    loop.task.require_complete_labels(network, loop.data)
    extra_results = loop.conclude()

    test = None
    if loop.config.train.test and len(loop.data.test) > 0:
        test = final_score(network, loop.data.test, ranks)
    return results.summary(loop, test) | extra_results | {"problem": chance_problem(loop, test)}


def lead(folder: RunFolder, config: Config, announce: Callable[[dict[str, str]], None]) -> dict[str, Any]:
    """Run as rank 0, holding the folder's lock. The folder changes only once the request is known to be good."""
    trust.require(config.model.backbone)  # Before the data is read, and before the other ranks are sent the config.
    ranks = Ranks.from_environment()
    context = read_context(folder, config)
    with ranks.connected():
        loop = _prepare(ranks.broadcast(context), ranks)
        announce(results.overview(loop))
        warn(*loop.data.warnings)
        _record_start(context, loop)
        summary = _train_and_test(loop)
    loop.log_result(summary)
    folder.write_record("result", summary | results.provenance(loop))
    return {"run": str(folder.path), **summary}


def follow() -> None:
    """Run as any other rank, which touches no file of the run."""
    ranks = Ranks.from_environment()
    with ranks.connected(), trust.scope(trust_code=True):  # Rank 0 sends only a config that its user trusts.
        context: RunContext = ranks.broadcast(None)
        _train_and_test(_prepare(context, ranks))
