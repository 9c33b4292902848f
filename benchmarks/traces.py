"""Does a direction network read the object's angle, or the traces that a turn leaves in the pixels?

Prints the mean and median error on 1,000 test images, in the same poses reached in three ways: by one bilinear turn;
by two turns; and by one that hardly blurs, which is nearest to a photograph of a turned object.

Usage: python benchmarks/traces.py RUN...
"""

import sys
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from filtra_cli.data import augment
from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.data.pixels.fitting import to_unit
from filtra_cli.tasks.direction.task import Direction
from filtra_cli.tools.inference import loading


def posed_twice(images: Tensor, transforms: augment.Transforms, detours: np.ndarray, fill: str) -> Tensor:
    """The last turn makes up what the detour leaves, so its own angle says nothing of the pose."""
    halfway = augment.transformed(images, transforms._replace(angle=detours, mode="bicubic"), fill)
    return augment.transformed(
        halfway, transforms._replace(angle=transforms.angle - detours, mirror=np.zeros_like(transforms.mirror)), fill
    )


@torch.no_grad()
def measure(run: Path) -> None:
    network = loading.trained_network(run, {"data.limit": 1000, "train.device": "cpu"})
    split, task, fill = (
        loading.test_images(run, network, elsewhere=False).split,
        Direction(network.config, network.spec),
        network.config.augment.fill,
    )
    assert isinstance(split, FittedSplit)
    upright, transforms = to_unit(split.images[np.arange(len(split))]), task.held_out_transforms(split)
    draws = np.random.RandomState([augment.TEST_SEED, 2]).uniform(0, 2 * np.pi, split.positions.max() + 1)
    targets = torch.from_numpy(task.labels.transformed(split.labels, transforms))
    for name, images in {
        "one turn": augment.transformed(upright, transforms, fill),
        "two turns": posed_twice(upright, transforms, draws[split.positions], fill),
        "a sharp turn": augment.transformed(upright, transforms._replace(mode="sharp"), fill),
    }.items():
        errors = task.records(torch.cat([network(batch) for batch in images.split(128)]), targets)
        print(f"{run}, {name}: mean {errors.mean():.1f}°, median {errors.median():.1f}°")


if __name__ == "__main__":
    for run in sys.argv[1:]:
        measure(Path(run))
