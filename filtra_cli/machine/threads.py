"""Setting torch's threads, and keeping them from stalling each other on a busy machine.

An OpenMP thread spins while it waits for the others. If another process has pushed one of them off its core, that
spinning is what keeps it off. Fewer threads would help, but would round sums differently. So the count stays, and
a watcher makes the threads sleep as they wait, for as long as the cores are oversubscribed.
"""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import torch

from filtra_cli.machine.cores import Usage, core_quota, usable_cores

_POLL_SECONDS = 0.5
# A smaller shortage is ignored, since on an idle machine sleeping threads are twice as slow as spinning ones.
_MIN_MISSING_CORES = 0.3

# For the watcher. In its thread, torch would keep giving the count that it first saw there.
_thread_count = 1


def _set_by_user(*variables: str) -> bool:
    return any(name in os.environ for name in variables)


def use_threads(count: int | None = None) -> None:
    """Set torch's thread count. The default is torch's own, within a container's limit unless a variable sets it."""
    global _thread_count
    if count is None and not _set_by_user("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        quota = core_quota()
        if quota:
            count = min(torch.get_num_threads(), math.ceil(quota))
    if count is not None and count != torch.get_num_threads():
        torch.set_num_threads(count)
    _thread_count = torch.get_num_threads()
    if _thread_count > 1:
        _start_watcher()


def gnu_openmp() -> ctypes.CDLL | None:
    """torch's copy of GNU OpenMP, which Linux builds have, unless Intel's or LLVM's stands in for it."""
    if sys.platform != "linux":
        return None
    library = ctypes.CDLL(torch._C.__file__)  # a lookup there goes on to the libraries that it needs
    is_gnu = hasattr(library, "GOMP_parallel") and not hasattr(library, "kmp_set_blocktime")
    return library if is_gnu else None


@contextmanager
def sleeping_waits(openmp: ctypes.CDLL) -> Iterator[None]:
    """Make waiting threads sleep. GNU OpenMP hardly spins while it has more threads than cores, so add idle ones."""
    done = threading.Event()

    def keep_idle_team() -> None:
        harmless_function = ctypes.CDLL(None).getpid
        openmp.GOMP_parallel(harmless_function, None, usable_cores() + 1, 0)
        done.wait()  # the team ends with this thread

    threading.Thread(target=keep_idle_team, name="filtra-idle-team", daemon=True).start()
    try:
        yield
    finally:
        done.set()


def oversubscribed(threads: int, cores: int, taken: float, quota: float | None) -> bool:
    """Whether that many threads lack a core each, when other processes have `taken` some of the cores."""
    available = min(cores - taken, quota or cores)
    return threads > 1 and threads - available > _MIN_MISSING_CORES


def _watch(openmp: ctypes.CDLL) -> None:
    quota = core_quota()

    def wait_until(wanted: bool) -> None:
        """Return after the first interval in which `oversubscribed` has that value."""
        while True:
            before = Usage.now()
            threading.Event().wait(_POLL_SECONDS)
            taken = Usage.now().cores_taken_since(before)
            if oversubscribed(_thread_count, usable_cores(), taken, quota) == wanted:
                return

    with suppress(OSError):  # no /proc
        while True:
            wait_until(True)
            with sleeping_waits(openmp):
                wait_until(False)


@cache
def _start_watcher() -> None:
    """Once in a process, unless the user has chosen how threads wait."""
    if _set_by_user("OMP_WAIT_POLICY", "GOMP_SPINCOUNT"):
        return
    openmp = gnu_openmp()
    if openmp is not None:
        threading.Thread(target=_watch, args=(openmp,), name="filtra-cores", daemon=True).start()
