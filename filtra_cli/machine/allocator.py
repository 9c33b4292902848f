"""Tuning glibc's malloc. A setting holds for the whole process, so only the command makes one, never the library."""

import ctypes
import os
import platform
import sys

# mallopt's parameters, from <malloc.h>.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# Blocks below the threshold are reused. glibc 2.34 and older refuse one above 32 MiB, so that is tried second.
_MMAP_THRESHOLDS = (2**28, 2**25)
_MAX_KEPT_BYTES = 2**30


def _has_glibc() -> bool:
    return sys.platform == "linux" and platform.libc_ver()[0] == "glibc"


def keep_freed_memory() -> None:
    """Ask glibc to reuse large blocks, unless the user has tuned it already.

    By default it maps them anew at every step, and the page faults of fresh memory slow the step down.
    """
    tuned_by_user = any(name.startswith("MALLOC_") and "THRESHOLD" in name for name in os.environ)
    if tuned_by_user or not _has_glibc():
        return
    mallopt = ctypes.CDLL(None).mallopt
    for threshold in _MMAP_THRESHOLDS:
        # Setting the trim threshold alone would freeze the mmap threshold at its start, 128 KiB.
        if mallopt(_M_MMAP_THRESHOLD, threshold):
            mallopt(_M_TRIM_THRESHOLD, _MAX_KEPT_BYTES)
            return


def release_freed_memory() -> None:
    """Give back the holes between the blocks in use, which over a long job would add up. It changes no setting."""
    if _has_glibc():
        ctypes.CDLL(None).malloc_trim(0)
