"""Tuning malloc. That holds for the whole process, so only the command does it, and never the library."""

import ctypes
import os
import platform
import sys


def keep_freed_memory() -> None:
    """Ask glibc to reuse large blocks, unless the user has tuned it already.

    By default it maps them anew at every step, and touching fresh pages costs more than the arithmetic that
    fills them.
    """
    tuned = any(name.startswith("MALLOC_") and "THRESHOLD" in name for name in os.environ)
    if sys.platform == "linux" and not tuned and platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, mallopt = -1, -3, ctypes.CDLL(None).mallopt
        # glibc 2.34 and older refuse a threshold above 32 MiB. Setting the other alone would freeze it at 128 KiB.
        if any(mallopt(mmap_threshold, size) for size in (2**28, 2**25)):
            mallopt(trim_threshold, 2**30)


def release_freed_memory() -> None:
    """Give back the holes between the blocks in use, which over a long job would add up. It changes no setting."""
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
