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
SIGNALS = [signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT]  # half of them allow no saving
DEFAULT_KILLS = 20
START_UP_KILL_EVERY = 5  # the other kills wait for training, so that they land among steps and checkpoints


def _start_and_kill(arguments: list[str], run: Path, during_start_up: bool, rng: random.Random) -> None:
    chosen_signal = rng.choice(SIGNALS)
    with subprocess.Popen([*TRAIN, *arguments], stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr is not None
        while not (run / "config.yaml").exists():
            time.sleep(0.01)
        stage = "start-up"
        if not during_start_up:
            stage = next(line for line in process.stderr if line.startswith("training")).strip()
        time.sleep(rng.uniform(0, 1.0))
        process.send_signal(chosen_signal)
        process.communicate()
    print(f"{chosen_signal.name}, status {process.returncode}: {stage}")
    if process.returncode == 0:
        sys.exit("The run finished before it was killed; give it more epochs.")


def _same_weights(first_checkpoint: Path, second_checkpoint: Path) -> bool:
    first = torch.load(first_checkpoint)["weights"]
    second = torch.load(second_checkpoint)["weights"]
    return all(torch.equal(first[key], second[key]) for key in first)


def survives(kills: int, folder: Path) -> bool:
    """Whether a run that is killed that many times ends with the weights of an unbroken one."""
    unbroken = folder / "unbroken"
    killed = folder / "killed"
    subprocess.run([*TRAIN, *RECIPE, "--out", unbroken], check=True, capture_output=True)
    rng = random.Random(0)
    for kill in range(kills):
        arguments = [*RECIPE, "--out", str(killed)] if kill == 0 else ["--resume", str(killed)]
        _start_and_kill(arguments, killed, kill % START_UP_KILL_EVERY == 0, rng)
    subprocess.run([*TRAIN, "--resume", killed], check=True, capture_output=True)
    return all(_same_weights(unbroken / name, killed / name) for name in ("best.pt", "last.pt"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        same = survives(int(sys.argv[1]) if sys.argv[1:] else DEFAULT_KILLS, Path(temporary))
    print("The weights are identical." if same else "The weights DIFFER.")
    sys.exit(0 if same else 1)
