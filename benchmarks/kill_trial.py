"""Kills one run again and again at random moments, then compares its weights with an unbroken run's.

Usage: python benchmarks/kill_trial.py [KILLS]
"""

import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

TRAIN = [sys.executable, "-m", "filtra_cli", "train"]
RECIPE = [
    *("--preset", "quickstart", "--device", "cpu", "--limit", "640", "--batch-size", "16", "--epochs", "20"),
    *("--set", "model.width=0.5", "--set", "model.dropout=0.1", "--set", "train.checkpoint_minutes=0.001"),
]


def main(kills: int, folder: Path) -> bool:
    whole, broken, rng = folder / "whole", folder / "broken", random.Random(0)
    subprocess.run([*TRAIN, *RECIPE, "--out", whole], check=True, capture_output=True)
    for kill in range(kills):
        arguments = ["--resume", str(broken)] if kill else [*RECIPE, "--out", str(broken)]
        number = rng.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
        with subprocess.Popen([*TRAIN, *arguments], stderr=subprocess.PIPE, text=True) as process:
            assert process.stderr is not None
            while not (broken / "config.yaml").exists():
                time.sleep(0.01)
            # Most kills wait for start-up to end, so that they land among steps and checkpoints.
            where = next(line for line in process.stderr if line.startswith("training")) if kill % 5 else "start-up"
            time.sleep(rng.uniform(0, 1.0))
            process.send_signal(number)
            process.communicate()
        print(f"{number.name}, status {process.returncode}: {where.strip()}")
        if process.returncode == 0:
            sys.exit("The run finished before it was killed; give it more epochs.")
    subprocess.run([*TRAIN, "--resume", broken], check=True, capture_output=True)
    pairs = [[torch.load(run / name)["weights"] for run in (whole, broken)] for name in ("best.pt", "last.pt")]
    return all(torch.equal(first[key], second[key]) for first, second in pairs for key in first)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        same = main(int(sys.argv[1]) if sys.argv[1:] else 20, Path(temporary))
    print("The weights are identical." if same else "The weights DIFFER.")
    sys.exit(0 if same else 1)
