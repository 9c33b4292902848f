"""How many cores this process may use, and how many of them others are using."""

import os
import time
from pathlib import Path, PurePosixPath
from typing import NamedTuple


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


def core_quota(root: Path = Path("/")) -> float | None:
    """The cores' worth of time that Linux's control groups allow, as under `docker run --cpus`, if they limit it.

    Every group above the process's own binds it too. A container sees its own as the topmost.
    """
    top, quotas = root / "sys/fs/cgroup", []
    for line in _words(root / "proc/self/cgroup"):
        controllers, _, place = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        own = PurePosixPath(place.lstrip("/"))
        for group in (own, *own.parents):
            old = [word for name in ("quota", "period") for word in _words(top / "cpu" / group / f"cpu.cfs_{name}_us")]
            limit = old if controllers else _words(top / group / "cpu.max")
            if len(limit) == 2 and all(word.isdigit() and int(word) for word in limit):  # not "max" or -1
                quotas.append(int(limit[0]) / int(limit[1]))
    return min(quotas, default=None)


class Usage(NamedTuple):
    """A moment, and the core-seconds that other processes had by then spent on our cores. For Linux."""

    clock: float
    others: float

    @staticmethod
    def now() -> "Usage":
        ours = {f"cpu{core}" for core in os.sched_getaffinity(0)}
        rows = [row for row in map(str.split, Path("/proc/stat").read_text().splitlines()) if row and row[0] in ours]
        working = sum(int(ticks) for row in rows for ticks in row[1:4])  # user, nice and system
        return Usage(time.monotonic(), working / os.sysconf("SC_CLK_TCK") - time.process_time())

    def cores_taken_since(self, earlier: "Usage") -> float:
        return (self.others - earlier.others) / (self.clock - earlier.clock)
