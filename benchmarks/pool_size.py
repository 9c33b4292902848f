"""Time and peak memory of a short run with a narrow network, as its pool of 16×16 images grows.

Usage: python benchmarks/pool_size.py [COUNT ...]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from few_labels import train

SMALL = "model.channels=16,32", "model.pool_after=1", "train.auto_epochs=10", "train.pool_steps=80"

if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for count in map(int, sys.argv[1:] or (10_000, 100_000)):
        with tempfile.TemporaryDirectory() as scratch:
            data, pool = Path(scratch, "data.npz"), Path(scratch, "pool.npz")
            np.savez(data, x=generator.integers(0, 256, (100, 16, 16, 3), np.uint8), y=np.arange(100) % 10)
            np.savez(pool, x=generator.integers(0, 256, (count, 16, 16, 3), np.uint8))
            result = train(
                Path(scratch, "run"), "--data", data, "--unlabelled", pool, *(f"--set={one}" for one in SMALL)
            )
        print(f"{count:,} unlabelled images: {result['minutes']} minutes, {result['megabytes']:,} MB at most")
