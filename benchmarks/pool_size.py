"""Time and peak memory of a short run with a narrow network, as its unlabelled set of 16×16 images grows.

Usage: python benchmarks/pool_size.py [COUNT ...]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from few_labels import train

SMALL_RUN = ("model.channels=16,32", "model.pool_after=1", "train.auto_epochs=10", "train.pool_steps=80")
DEFAULT_COUNTS = (10_000, 100_000)
IMAGE_SHAPE = (16, 16, 3)
LABELLED = 100
CLASSES = 10


def measure(count: int, generator: np.random.Generator, scratch: Path) -> None:
    labelled = scratch / "labelled.npz"
    unlabelled = scratch / "unlabelled.npz"
    np.savez(
        labelled, x=generator.integers(0, 256, (LABELLED, *IMAGE_SHAPE), np.uint8), y=np.arange(LABELLED) % CLASSES
    )
    np.savez(unlabelled, x=generator.integers(0, 256, (count, *IMAGE_SHAPE), np.uint8))
    settings = [f"--set={setting}" for setting in SMALL_RUN]
    result = train(scratch / "run", "--data", labelled, "--unlabelled", unlabelled, *settings)
    print(f"{count:,} unlabelled images: {result['minutes']} minutes, {result['megabytes']:,} MB at most")


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for count in map(int, sys.argv[1:] or DEFAULT_COUNTS):
        with tempfile.TemporaryDirectory() as scratch:
            measure(count, generator, Path(scratch))
