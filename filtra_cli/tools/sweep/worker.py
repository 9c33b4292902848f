"""Training one run of a sweep, in a process of its own."""

import os
import sys
import traceback

from filtra_cli.config import trust
from filtra_cli.errors import FiltraError, Interrupted, first_line
from filtra_cli.machine.allocator import keep_freed_memory
from filtra_cli.runs.folder import RunInUse
from filtra_cli.tools.sweep.plan import PlannedRun
from filtra_cli.training import launch

ERROR_PREFIX = "Error: "
_STANDARD_STREAMS = (1, 2)


def _redirect_output(run: PlannedRun) -> None:
    """Append all that this process prints to the run's log, what libraries print from C included."""
    log = run.log.open("a", buffering=1, encoding="utf-8", errors="backslashreplace")
    for descriptor in _STANDARD_STREAMS:
        os.dup2(log.fileno(), descriptor)
    sys.stdout = log
    sys.stderr = log


def _print_overview(overview: dict[str, str]) -> None:
    for name, value in overview.items():
        print(f"{name:10}{value}")


def train_logged(run: PlannedRun, threads: int | None, wait: bool) -> None:
    """Do what `train --continue` does, and log any failure. The folder then tells how the run went.

    `threads` is the most to use if the run names no number and has not begun with another.

    Raises:
        RunInUse: Another process has the run, and this one was not to `wait`.
        Interrupted: A signal stopped the run, which is saved.
    """
    import torch

    _redirect_output(run)
    keep_freed_memory()
    if threads is not None:
        torch.set_num_threads(min(threads, torch.get_num_threads()))
    try:
        with trust.scope():
            trust.allow(run.config.model.backbone)  # `preflight` has asked whether the user trusts it.
            launch.complete(run.config, run.folder.path, _print_overview, wait)
    except RunInUse:
        raise
    except Interrupted as error:
        print(first_line(error))
        raise
    except FiltraError as error:
        print(f"{ERROR_PREFIX}{error}")
    except Exception as error:
        traceback.print_exc()
        print(f"{ERROR_PREFIX}{type(error).__name__}: {first_line(error)}")
