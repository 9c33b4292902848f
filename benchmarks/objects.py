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
ENLARGEMENT = 10  # of the side, to see whether decoding time grows faster than the area


def timed(work: Callable[..., T], *arguments: object) -> tuple[T, float]:
    """The result of a call, and its processor seconds."""
    start = time.process_time()
    result = work(*arguments)
    return result, time.process_time() - start


def _decoding_seconds_per_copy(task: Objects, fields: np.ndarray, copies_per_side: int) -> float:
    """The better of two timings on a mosaic of the network's output."""
    mosaic = np.tile(fields, (1, copies_per_side, copies_per_side))
    seconds = min(timed(task.detect, mosaic)[1] for _ in range(2))
    return seconds / copies_per_side**2


def main(run: Path) -> None:
    torch.set_num_threads(1)
    keep_freed_memory()
    network = loading.trained_network(run, {"train.device": "cpu"})
    task = Objects(network.config, network.spec)
    scenes = loading.test_images(run, network).split.scenes  # type: ignore[attr-defined]
    network_seconds = decoding_seconds = 0.0
    changed_counts = changed_pixels = 0
    most_objects = 0
    busiest_fields = np.empty(0)
    for index in range(len(scenes)):
        fields, seconds = timed(fields_of, network, RotatedScene(scenes[index], 0))
        network_seconds += seconds
        upright, seconds = timed(task.detect, fields)
        decoding_seconds += seconds

        rotated = task.detect(fields_of(network, RotatedScene(scenes[index], 90)))
        matches = match(np.rot90(upright.ids), rotated.ids)
        upright_count, rotated_count = matches.counts
        identical_count = (matches.iou == 1).sum()
        if upright_count != rotated_count:
            changed_counts += 1
        if identical_count < max(upright_count, rotated_count):
            changed_pixels += 1
        if upright_count > most_objects:
            most_objects = upright_count
            busiest_fields = fields

    print(f"Of {len(scenes)} images, a quarter turn changes the count in {changed_counts},", end=" ")
    print(f"and any pixel in {changed_pixels}.")
    print(f"Decoding takes {decoding_seconds / network_seconds:.2f} of the network's time.")
    small = _decoding_seconds_per_copy(task, busiest_fields, 1)
    large = _decoding_seconds_per_copy(task, busiest_fields, ENLARGEMENT)
    print(f"At {ENLARGEMENT} times the side, it takes {large / small:.2f} times as long for each pixel.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
