"""Times `quickstart` on a quiet machine, and beside enough busy processes to take half of its cores.

Usage: python benchmarks/busy_trial.py [TRAIN FLAGS]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

from filtra_cli.machine.cores import usable_cores


def train(out: Path, busy: int) -> float:
    command = [sys.executable, "-m", "filtra_cli", "train", "--preset", "quickstart", "--out", str(out), *sys.argv[1:]]
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(busy)]
    try:
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start
    finally:
        for process in others:
            process.kill()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        runs = Path(folder, "quiet"), Path(folder, "busy")
        quiet, busy = train(runs[0], 0), train(runs[1], max(1, usable_cores() // 2))
        first, second = (torch.load(run / "last.pt")["weights"] for run in runs)
    same = all(torch.equal(first[name], second[name]) for name in first)
    print(f"Quiet {quiet:.0f} s, busy {busy:.0f} s: {busy / quiet:.2f} times as long. Same weights: {same}.")
