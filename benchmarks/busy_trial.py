"""Times `quickstart` on a quiet machine, and then beside enough busy processes to take half of its cores.

The busy run is made twice: with the watcher of machine/threads.py, and without it. It needs two cores or more.

Usage: python benchmarks/busy_trial.py [TRAIN FLAGS]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

from filtra_cli.machine.cores import usable_cores

# GNU OpenMP's own default. Setting it changes nothing but that the watcher stays off.
WITHOUT_WATCHER = {"GOMP_SPINCOUNT": "300000"}


def training_seconds(out: Path, busy_processes: int, variables: dict[str, str]) -> float:
    command = [sys.executable, "-m", "filtra_cli", "train", "--preset", "quickstart", "--out", str(out), *sys.argv[1:]]
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(busy_processes)]
    try:
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, env=os.environ | variables)
        return time.perf_counter() - start
    finally:
        for process in others:
            process.kill()


def same_weights(first_run: Path, second_run: Path) -> bool:
    first = torch.load(first_run / "last.pt")["weights"]
    second = torch.load(second_run / "last.pt")["weights"]
    return all(torch.equal(first[name], second[name]) for name in first)


def main(folder: Path) -> None:
    quiet = training_seconds(folder / "quiet", 0, {})
    print(f"Quiet: {quiet:.0f} s.")
    for name, variables in {"with": {}, "without": WITHOUT_WATCHER}.items():
        busy = training_seconds(folder / name, max(1, usable_cores() // 2), variables)
        same = same_weights(folder / "quiet", folder / name)
        print(f"Busy, {name} the watcher: {busy:.0f} s, {busy / quiet:.2f} times as long. Same weights: {same}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
