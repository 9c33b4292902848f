"""A whole sweep: check its runs, train those that are left, and say how each went."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from filtra_cli.errors import InputError
from filtra_cli.machine.ranks import Ranks
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tools.sweep import slurm
from filtra_cli.tools.sweep.local import train_locally
from filtra_cli.tools.sweep.plan import LOGS_FOLDER, PlannedRun
from filtra_cli.tools.sweep.status import Tracker
from filtra_cli.training.launch import require_same_settings


class Placement(NamedTuple):
    """Where the runs go: the values of `--jobs`, `--devices` and `--slurm`."""

    jobs: int | None
    devices: Sequence[str]
    slurm_options: Sequence[str]


def _check_folders(out: Path, runs: Sequence[PlannedRun]) -> None:
    if RunFolder(out).result.exists() or RunFolder(out).last.exists():
        raise InputError(f"{out} is a run. A sweep needs a folder for its runs; choose another --out.")
    for run in runs:
        if run.folder.config_file.exists():
            require_same_settings(run.folder, run.config)


def _check_pending(runs: Sequence[PlannedRun], placement: Placement, dry_run: bool) -> None:
    from filtra_cli.tools.sweep import preflight  # It imports torch, which a finished sweep does not need.

    if not dry_run:  # A dry run may be made on another machine.
        if placement.slurm_options:
            slurm.require_slurm()
        else:
            preflight.require_devices(placement.devices or [run.config.train.device for run in runs])
    preflight.check_runs(runs, download=not dry_run)


def run_sweep(out: Path, runs: Sequence[PlannedRun], placement: Placement, dry_run: bool) -> list[dict[str, Any]]:
    """Train the runs that have no result yet, and return the rows of `sweep --json`. A dry run writes nothing."""
    if Ranks.from_environment().size > 1:
        raise InputError("A sweep starts its own processes. Start it without torchrun, and name GPUs in --devices.")
    slurm_parameters = slurm.parse_options(placement.slurm_options)
    _check_folders(out, runs)
    tracker = Tracker(runs)
    if tracker.pending:
        _check_pending(tracker.pending, placement, dry_run)
    if dry_run or not tracker.pending:
        return tracker.rows()

    try:
        (out / LOGS_FOLDER).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {out}: {error.strerror}.") from error
    with tracker:
        tracker.say(f"{len(tracker.pending)} of {len(runs)} runs to train. Their output is in {out / LOGS_FOLDER}.")
        if placement.slurm_options:
            slurm.train_on_slurm(tracker, out, slurm_parameters, placement.jobs)
        else:
            train_locally(tracker, placement.jobs or len(placement.devices) or 1, placement.devices)
    return tracker.rows()
