"""Setting torch's threads, and keeping them from stalling each other on a busy machine.

An OpenMP thread spins while it waits for the others. If another process has pushed one of them off its core, that
spinning is what keeps it off. Fewer threads would mend it, but would round sums differently. So the count stays,
and the threads sleep as they wait for as long as the cores are crowded.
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

_LOOK_EVERY = 0.5  # seconds
_LEAST_CROWDING = 0.3  # cores; on an idle machine, sleeping threads are twice as slow as spinning ones
_count = [1]  # for the watcher: in another thread, torch would give the count that it first saw there


def use_threads(count: int | None = None) -> None:
    """By default torch's own count, within a container's limit unless the environment has set it."""
    if count is None and {"OMP_NUM_THREADS", "MKL_NUM_THREADS"}.isdisjoint(os.environ) and (quota := core_quota()):
        count = min(torch.get_num_threads(), math.ceil(quota))
    if count is not None and count != torch.get_num_threads():
        torch.set_num_threads(count)
    _count[0] = torch.get_num_threads()
    if _count[0] > 1:
        _start_watching()


def _gnu_openmp() -> ctypes.CDLL | None:
    """torch's copy of it, which Linux builds have, unless Intel's or LLVM's stands in for it."""
    if sys.platform != "linux":
        return None
    library = ctypes.CDLL(torch._C.__file__)  # a lookup there goes on to the libraries that it needs
    return library if hasattr(library, "GOMP_parallel") and not hasattr(library, "kmp_set_blocktime") else None


@contextmanager
def sleeping_waits(openmp: ctypes.CDLL) -> Iterator[None]:
    """GNU OpenMP hardly spins while it has more threads than there are cores, so keep a team of idle ones."""
    done = threading.Event()

    def keep_team() -> None:
        openmp.GOMP_parallel(ctypes.CDLL(None).getpid, None, usable_cores() + 1, 0)  # any harmless function
        done.wait()  # the team ends with this thread

    threading.Thread(target=keep_team, name="filtra-idle-team", daemon=True).start()
    try:
        yield
    finally:
        done.set()


def crowding(threads: int, cores: int, taken: float, quota: float | None) -> bool:
    """Whether that many threads lack a core each, when others have `taken` some."""
    return threads > 1 and threads - min(cores - taken, quota or cores) > _LEAST_CROWDING


def _watch(openmp: ctypes.CDLL) -> None:
    quota = core_quota()

    def crowded() -> bool:
        before = Usage.now()
        threading.Event().wait(_LOOK_EVERY)
        return crowding(_count[0], usable_cores(), Usage.now().cores_taken_since(before), quota)

    with suppress(OSError):  # no /proc
        while True:
            if crowded():
                with sleeping_waits(openmp):
                    while crowded():
                        pass


@cache
def _start_watching() -> None:
    chosen = not {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"}.isdisjoint(os.environ)
    if not chosen and (openmp := _gnu_openmp()) is not None:
        threading.Thread(target=_watch, args=(openmp,), name="filtra-cores", daemon=True).start()
