"""On a run's test images: how often a quarter turn changes the objects, and what the decoding costs.

Usage: python benchmarks/objects.py RUN
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch

from filtra_cli.data.cache.scenes import RotatedScene
from filtra_cli.machine.allocator import keep_freed_memory
from filtra_cli.tasks.objects.matching import match
from filtra_cli.tasks.objects.task import Objects, fields_of
from filtra_cli.tools.inference import loading

T = TypeVar("T")


def timed(work: Callable[..., T], *arguments: object) -> tuple[T, float]:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def main(run: str) -> None:
    torch.set_num_threads(1)
    keep_freed_memory()
    network = loading.trained_network(Path(run), {"train.device": "cpu"})
    task, scenes = Objects(network.config, network.spec), loading.test_images(Path(run), network, False).split.scenes  # type: ignore[attr-defined]
    seconds, counts, pixels, fullest = np.zeros(2), 0, 0, (0, np.empty(0))
    for position in range(len(scenes)):
        turned, scene = RotatedScene(scenes[position], 90), RotatedScene(scenes[position], 0)
        fields, running = timed(fields_of, network, scene)
        found, decoding = timed(task.found, fields)
        pairs = match(np.rot90(found.ids), task.found(fields_of(network, turned)).ids)
        seconds += running, decoding
        counts += pairs.counts[0] != pairs.counts[1]
        pixels += (pairs.iou == 1).sum() < max(pairs.counts)
        fullest = max(fullest, (pairs.counts[0], fields), key=lambda item: item[0])
    print(f"Of {len(scenes)} images, a quarter turn changes the count in {counts}, and any pixel in {pixels}.")
    print(f"Decoding takes {seconds[1] / seconds[0]:.2f} of the network's time.")
    costs = [min(timed(task.found, np.tile(fullest[1], (1, n, n)))[1] for _ in range(2)) / n**2 for n in (1, 10)]
    print(f"At ten times the side, it takes {costs[1] / costs[0]:.2f} times as long for each pixel.")


if __name__ == "__main__":
    main(sys.argv[1])
