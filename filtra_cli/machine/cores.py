"""How many cores this process may use, and how many of them other processes are using."""

import os
import time
from pathlib import Path, PurePosixPath
from typing import NamedTuple


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _words(path: Path) -> list[str]:
    """A file's words; none if it cannot be read."""
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


def _group_quota(mount: Path, group: PurePosixPath, version: int) -> float | None:
    """One control group's CPU quota divided by its period, if it has one."""
    if version == 2:
        words = _words(mount / group / "cpu.max")
    else:
        folder = mount / "cpu" / group
        words = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
    if len(words) != 2 or not all(word.isdigit() for word in words):  # "max" and -1 mean no limit
        return None
    quota, period = map(int, words)
    return quota / period if quota and period else None


def core_quota(root: Path = Path("/")) -> float | None:
    """The cores' worth of time that Linux's control groups allow, as under `docker run --cpus`, if they limit it.

    Every group above the process's own limits it too. A container sees its own group as the topmost.
    """
    quotas = []
    for line in _words(root / "proc/self/cgroup"):  # each is "number:controllers:path"
        controllers, _, path = line.partition(":")[2].partition(":")
        version = 1 if controllers else 2
        if version == 1 and "cpu" not in controllers.split(","):
            continue
        innermost = PurePosixPath(path.lstrip("/"))
        for group in (innermost, *innermost.parents):
            quota = _group_quota(root / "sys/fs/cgroup", group, version)
            if quota is not None:
                quotas.append(quota)
    return min(quotas, default=None)


class Usage(NamedTuple):
    """A moment, and the core-seconds that other processes had by then spent on our cores. For Linux."""

    clock: float
    others: float

    @staticmethod
    def now() -> "Usage":
        our_cores = {f"cpu{core}" for core in os.sched_getaffinity(0)}
        ticks = 0
        for line in Path("/proc/stat").read_text().splitlines():
            name, _, counts = line.partition(" ")
            if name in our_cores:
                user, nice, system = map(int, counts.split()[:3])
                ticks += user + nice + system
        busy_seconds = ticks / os.sysconf("SC_CLK_TCK")
        return Usage(time.monotonic(), busy_seconds - time.process_time())

    def cores_taken_since(self, earlier: "Usage") -> float:
        """How many cores other processes kept busy on average."""
        return (self.others - earlier.others) / (self.clock - earlier.clock)
