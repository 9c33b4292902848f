"""Training a sweep's runs on this machine, a few at a time.

Each run has a process of its own, so that one that crashes or runs out of memory takes no other with it.
"""

import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple

from filtra_cli.errors import Interrupted
from filtra_cli.machine.cores import core_quota, usable_cores
from filtra_cli.runs.folder import RunInUse
from filtra_cli.tools.sweep.plan import PlannedRun
from filtra_cli.tools.sweep.status import Tracker
from filtra_cli.tools.sweep.worker import train_logged
from filtra_cli.training.watch import Watch

_IN_USE_STATUS = 75  # EX_TEMPFAIL of sysexits.h
_POLL_SECONDS = 0.5


class _Job(NamedTuple):
    """A run in progress. `device` is `None` if the run's own config chooses it."""

    run: PlannedRun
    device: str | None
    process: BaseProcess


def _stop_with_parent() -> None:
    """If the sweep is killed, save the run and end."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os.kill(os.getpid(), signal.SIGTERM)


def _work(run: PlannedRun, threads: int | None, wait: bool) -> None:
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    try:
        train_logged(run, threads, wait)
    except RunInUse:
        sys.exit(_IN_USE_STATUS)
    except Interrupted as error:
        sys.exit(error.status)


def _process_context() -> Any:
    """A fork server imports torch once for all runs, and unlike this process has started no threads and no CUDA."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch._dynamo", "filtra_cli.training.session"])  # An optimiser needs the first.
    return context


def _threads_per_job(jobs: int) -> int | None:
    if jobs == 1:
        return None
    cores = min(usable_cores(), core_quota() or usable_cores())
    return max(1, int(cores // jobs))


def _on_device(run: PlannedRun, device: str | None) -> PlannedRun:
    if device is None:
        return run
    return replace(run, config=replace(run.config, train=replace(run.config.train, device=device)))


def _exit_text(exit_code: int | None) -> str:
    if exit_code is not None and exit_code < 0:
        return f"It was ended by signal {-exit_code}; if that is 9, perhaps for lack of memory."
    return f"It ended with status {exit_code}."


def train_locally(tracker: Tracker, jobs: int, devices: Sequence[str]) -> None:
    """Train the pending runs, `jobs` at a time, which are spread evenly over any `devices`.

    A run that another process is writing is put last, and then waited for. A signal to stop is passed on to the
    runs, and raises `Interrupted` once they are saved.
    """
    context = _process_context()
    threads = _threads_per_job(jobs)
    queue = deque((run, False) for run in tracker.pending)  # Each with whether to wait for its lock.
    free_slots = deque(devices[slot % len(devices)] if devices else None for slot in range(jobs))
    running: list[_Job] = []
    watch = Watch()
    try:
        with watch.listening():
            while (queue or running) and not watch.stop_signal:
                while queue and free_slots:
                    run, wait = queue.popleft()
                    device = free_slots.popleft()
                    process = context.Process(target=_work, args=(_on_device(run, device), threads, wait))
                    process.start()
                    running.append(_Job(run, device, process))

                multiprocessing.connection.wait([job.process.sentinel for job in running], _POLL_SECONDS)
                ended = [job for job in running if not job.process.is_alive() and not watch.stop_signal]
                for job in ended:
                    running.remove(job)
                    free_slots.append(job.device)
                    if job.process.exitcode == _IN_USE_STATUS:
                        queue.append((job.run, True))
                    else:
                        tracker.record_end(job.run, _exit_text(job.process.exitcode))
                tracker.show_running([job.run for job in running])
    finally:
        for job in running:
            job.process.terminate()
        for job in running:
            job.process.join()
    if watch.stop_signal:
        raise Interrupted("Stopped. The same command continues the sweep.", watch.stop_signal)
