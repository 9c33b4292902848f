"""Times a training step on the CPU with each piece of tuning on and off. One that gains under a tenth should go.

Usage: OMP_NUM_THREADS=1 python benchmarks/tuning.py [TUNING ...]

Each side runs in a process of its own, since malloc's settings cannot be undone. The sides alternate, and the
clock is processor time. It needs Linux. busy_trial.py measures the watcher of machine/threads.py.
"""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import NamedTuple

import torch

from filtra_cli.machine.allocator import keep_freed_memory
from filtra_cli.machine.devices import hardware
from filtra_cli.nn.engines import products
from filtra_cli.runs.resolve import resolve
from filtra_cli.tools.bench.workloads import variant_training_step

CPU = torch.device("cpu")
ROUNDS = {"images": 9, "kmnist-d8-reg": 3}


class Tuning(NamedTuple):
    presets: list[str]
    acts_here: Callable[[], bool] = lambda: True


TUNINGS = {
    "malloc": Tuning(["images", "kmnist-d8-reg"]),
    "onednn": Tuning(["kmnist-d8-reg"], products.onednn_keeps_float32),
}


def serve_steps(preset: str, without: str | None, connection: Connection) -> None:
    """With all tuning but one, take a step whenever asked, and answer with its seconds."""
    if without != "malloc":
        keep_freed_memory()
    if without == "onednn":
        products.MIN_ONEDNN_VALUES = sys.maxsize
    step = variant_training_step(resolve(preset, None, {"train.precision": "float32"}), "filtra", CPU)
    while connection.recv():
        start = time.process_time()
        step()
        connection.send(time.process_time() - start)


def step_seconds(preset: str, tunings: list[str]) -> dict[str | None, float]:
    """The median seconds of a step without each tuning, and under `None` with all of them."""
    context = multiprocessing.get_context("fork")
    connections = {}
    for without in [None, *tunings]:
        connections[without], child_end = context.Pipe()
        context.Process(target=serve_steps, args=(preset, without, child_end), daemon=True).start()
        child_end.close()
    samples: dict[str | None, list[float]] = {without: [] for without in connections}
    for _ in range(1 + ROUNDS[preset]):
        for without, connection in connections.items():
            connection.send(True)
            samples[without].append(connection.recv())
    for connection in connections.values():
        connection.send(False)
    return {without: statistics.median(seconds[1:]) for without, seconds in samples.items()}  # the first warms up


def main(names: list[str]) -> None:
    print(hardware(CPU))
    acting = [name for name in names if TUNINGS[name].acts_here()]
    for name in sorted(set(names) - set(acting)):
        print(f"{name} does nothing on this processor.")
    print("| preset | without | ms with | ms without | times as long |")
    print("| --- | --- | --- | --- | --- |")
    for preset in ROUNDS:
        tunings = [name for name in acting if preset in TUNINGS[name].presets]
        if not tunings:
            continue
        seconds = step_seconds(preset, tunings)
        for name in tunings:
            times = f"{1e3 * seconds[None]:,.0f} | {1e3 * seconds[name]:,.0f}"
            print(f"| `{preset}` | {name} | {times} | {seconds[name] / seconds[None]:.2f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(TUNINGS))
