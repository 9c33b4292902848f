"""Time and peak memory of loading a folder of images, at two sizes, each in a fresh process.

Usage: python benchmarks/loading.py [COUNT COUNT]
"""

import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from filtra_cli.data.datasets import load_dataset
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import labels_of

CLASSES = 10
DEFAULT_COUNTS = (5_000, 50_000)


def _write_images(folder: Path, suffix: str, count: int) -> None:
    """Class folders of random images: 64×64 RGB for `jpg`, and 32×32 with 13 bands of 16 bits for `tif`."""
    generator = np.random.default_rng(0)
    for number in range(count):
        path = folder / str(number % CLASSES) / f"{number}.{suffix}"
        path.parent.mkdir(exist_ok=True)
        if suffix == "jpg":
            Image.fromarray(generator.integers(0, 256, (8, 8, 3), np.uint8)).resize((64, 64)).save(path)
        else:
            values = generator.integers(0, 4000, (32, 32, 13), np.uint16)
            tifffile.imwrite(path, values, photometric="minisblack", planarconfig="contig")


def _load(folder: str) -> tuple[float, float]:
    """The processor seconds that loading takes, and the peak memory of the process in megabytes."""
    start = time.process_time()
    config = resolve("images", None, {"data.path": folder})
    load_dataset(config, labels_of(config))
    seconds = time.process_time() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return seconds, megabytes


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    for suffix in ("jpg", "tif"):
        for count in map(int, sys.argv[1:] or DEFAULT_COUNTS):
            with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as child:
                _write_images(Path(folder), suffix, count)
                seconds, megabytes = child.submit(_load, folder).result()
            print(
                f"{count:,} {suffix}: {seconds:.1f} s, {1e3 * seconds / count:.2f} ms each, {megabytes:.0f} MB at most"
            )
