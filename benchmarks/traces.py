"""Does a direction network read the object's angle, or the traces that resampling leaves in the pixels?

Prints the mean and median error on 1,000 test images, which reach the same angles in three ways: by one bilinear
rotation; by two rotations; and by one that hardly blurs, which is nearest to a photograph of a rotated object.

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

TEST_IMAGES = 1000
BATCH_SIZE = 128


def rotated_twice(images: Tensor, transforms: augment.Transforms, first_angles: np.ndarray, fill: str) -> Tensor:
    """Rotate by `first_angles`, and then by what is left. The traces of the last rotation so say nothing of the sum."""
    first = transforms._replace(angle=first_angles, mode="bicubic")
    second = transforms._replace(angle=transforms.angle - first_angles, mirror=np.zeros_like(transforms.mirror))
    return augment.transformed(augment.transformed(images, first, fill), second, fill)


@torch.no_grad()
def measure(run: Path) -> None:
    network = loading.trained_network(run, {"data.limit": TEST_IMAGES, "train.device": "cpu"})
    task = Direction(network.config, network.spec)
    fill = network.config.augment.fill
    split = loading.test_images(run, network).split
    assert isinstance(split, FittedSplit)
    upright = to_unit(split.images[np.arange(len(split))])
    transforms = task.held_out_transforms(split)
    targets = torch.from_numpy(task.labels.transformed(split.labels, transforms))

    # An image's first angle depends on its position in the data set, and not on which others are tested.
    random_angles = np.random.RandomState([augment.TEST_SEED, 2]).uniform(0, 2 * np.pi, split.positions.max() + 1)
    variants = {
        "one rotation": augment.transformed(upright, transforms, fill),
        "two rotations": rotated_twice(upright, transforms, random_angles[split.positions], fill),
        "a sharp rotation": augment.transformed(upright, transforms._replace(mode="sharp"), fill),
    }
    for name, images in variants.items():
        outputs = torch.cat([network(batch) for batch in images.split(BATCH_SIZE)])
        errors = task.records(outputs, targets)
        print(f"{run}, {name}: mean {errors.mean():.1f}°, median {errors.median():.1f}°")


if __name__ == "__main__":
    for run in sys.argv[1:]:
        measure(Path(run))
