"""Training a sweep's runs as a Slurm job array, through submitit."""

import hashlib
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, final

from filelock import FileLock

from filtra_cli import files
from filtra_cli.errors import FiltraError, InputError, Interrupted, missing_extra
from filtra_cli.machine.cores import usable_cores
from filtra_cli.runs.folder import RunFolder
from filtra_cli.tools.sweep.plan import LOGS_FOLDER, PlannedRun
from filtra_cli.tools.sweep.status import Tracker
from filtra_cli.tools.sweep.worker import train_logged

_DEFAULT_MINUTES = "60"  # Short enough for most partitions. A run that needs longer is queued again.
_MAX_REQUEUES = 200  # Only so that a job which never gets to its first step ends at last.
_OWN_OPTIONS = ("array", "job_name", "output", "error")
# Since Slurm 22.05, srun does not inherit this option from sbatch.
_INHERIT_CPUS = 'export SRUN_CPUS_PER_TASK="${SLURM_CPUS_PER_TASK:-1}"'
# The queue is read often at first, and then seldom, to spare the controller.
_FIRST_POLL_SECONDS = 1.0
_LONGEST_POLL_SECONDS = 30.0
_POLL_GROWTH = 1.2
_ANSWER_SECONDS = 120


@final
@dataclass(frozen=True)
class SlurmTask:
    """What a job of the array does. submitit pickles it."""

    run: PlannedRun

    def __call__(self) -> None:
        try:
            train_logged(self.run, usable_cores(), wait=True)
        except Interrupted as error:
            # The training loop took the signal, to save the run. submitit's handler for the warning of the time
            # limit now queues the job again. It ignores SIGTERM, after which Slurm decides.
            signal.raise_signal(error.status - 128)
            sys.exit(error.status)

    def checkpoint(self) -> Any:
        """The task for the job once it is queued again: the same, since it continues from the run's folder."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


def parse_options(assignments: Sequence[str]) -> dict[str, Any]:
    """submitit's parameters for `--slurm KEY=VALUE` flags. A key is `setup`, or a long option of sbatch."""
    setup = [_INHERIT_CPUS]
    sbatch_options: dict[str, object] = {"time": _DEFAULT_MINUTES}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        key = key.strip().lstrip("-").replace("-", "_")
        if not key.isidentifier() or not equals or "\n" in value:
            raise InputError(f"--slurm takes KEY=VALUE, such as partition=gpu or time=120, not '{assignment}'.")
        if key in _OWN_OPTIONS:
            raise InputError(f"The sweep sets Slurm's {key.replace('_', '-')} itself. Drop it from --slurm.")
        if key == "setup":
            setup.append(value)
        else:
            sbatch_options[key] = True if value == "true" else value
    return {"setup": setup, "additional_parameters": sbatch_options, "stderr_to_stdout": True}


def require_slurm() -> None:
    try:
        import submitit  # noqa: F401
    except ImportError as error:
        raise missing_extra("--slurm", error, "slurm") from error
    for command in ("sbatch", "squeue", "srun"):
        if shutil.which(command) is None:
            raise InputError(f"--slurm needs Slurm's {command}, which is not on PATH. Run this on a login node.")


def _queued_jobs(job_name: str) -> dict[str, str]:
    """The state of each waiting or running job of that name, by its id. Unlike sacct, squeue needs no accounting."""
    command = ["squeue", "--noheader", "--array", "--all", "--name", job_name, "--format", "%i %T"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=_ANSWER_SECONDS, check=True)
    except subprocess.SubprocessError as error:
        raise FiltraError(f"squeue does not answer: {str(getattr(error, 'stderr', None) or error).strip()}") from error
    return dict(line.split() for line in answer.stdout.splitlines())


def _job_file(run: PlannedRun) -> Path:
    """The file with the id of the run's latest job."""
    return run.log.with_suffix(".job")


def _job_id(run: PlannedRun) -> str | None:
    return _job_file(run).read_text().strip() if _job_file(run).exists() else None


def _submit(runs: Sequence[PlannedRun], folder: Path, parameters: dict[str, Any]) -> None:
    import submitit
    from submitit.core.utils import FailedJobError

    executor = submitit.SlurmExecutor(folder, max_num_timeout=_MAX_REQUEUES)
    executor.update_parameters(**parameters)
    tasks = [SlurmTask(replace(run, folder=RunFolder(run.folder.path.absolute()))) for run in runs]
    try:
        jobs = executor.submit_array(tasks)
    except FailedJobError as error:
        raise InputError(f"Slurm refused the jobs: {str(error).strip()}") from error
    for run, job in zip(runs, jobs, strict=True):
        files.write_text(_job_file(run), f"{job.job_id}\n")


def _follow(tracker: Tracker, job_name: str, slurm_logs: Path) -> None:
    """Wait until every pending run has left the queue."""
    job_ids = {run.name: _job_id(run) for run in tracker.pending}
    seconds = _FIRST_POLL_SECONDS
    while tracker.pending:
        time.sleep(seconds)
        seconds = min(seconds * _POLL_GROWTH, _LONGEST_POLL_SECONDS)
        try:
            states = _queued_jobs(job_name)
        except FiltraError as error:  # The jobs go on while the controller is away.
            tracker.say(str(error))
            continue
        for run in tracker.pending:
            job_id = job_ids[run.name]
            if job_id not in states:
                tracker.record_end(run, f"Slurm's job {job_id} ended early; its own log is in {slurm_logs}.")
        tracker.show_running([run for run in tracker.pending if states[str(job_ids[run.name])] == "RUNNING"])


def train_on_slurm(tracker: Tracker, out: Path, parameters: dict[str, Any], jobs: int | None) -> None:
    """Submit the pending runs that are not queued yet, and follow them all. At most `jobs` of an array run at once."""
    job_name = f"filtra-{hashlib.sha256(os.fsencode(out.resolve())).hexdigest()[:8]}"
    slurm_logs = out / LOGS_FOLDER / "slurm"
    parameters = parameters | {"job_name": job_name}
    if jobs is not None:
        parameters["array_parallelism"] = jobs

    with FileLock(out / LOGS_FOLDER / ".lock"):  # Against another sweep that submits at the same moment.
        queued = _queued_jobs(job_name)
        new_runs = [run for run in tracker.pending if _job_id(run) not in queued]
        if new_runs:
            _submit(new_runs, slurm_logs, parameters)
    tracker.say(f"Submitted {len(new_runs)} job(s) as {job_name}; {len(tracker.pending) - len(new_runs)} were queued.")
    try:
        _follow(tracker, job_name, slurm_logs)
    except KeyboardInterrupt:
        message = f"The jobs go on. The same command follows them again, and `scancel --name {job_name}` ends them."
        raise Interrupted(message, signal.SIGINT) from None
