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


def _write(folder: Path, kind: str, count: int) -> None:
    generator = np.random.default_rng(0)
    for number in range(count):
        path = folder / str(number % 10) / f"{number}.{kind}"
        path.parent.mkdir(exist_ok=True)
        if kind == "jpg":
            Image.fromarray(generator.integers(0, 256, (8, 8, 3), np.uint8)).resize((64, 64)).save(path)
        else:
            values = generator.integers(0, 4000, (32, 32, 13), np.uint16)
            tifffile.imwrite(path, values, photometric="minisblack", planarconfig="contig")


def _load(folder: str) -> tuple[float, float]:
    start = time.process_time()
    config = resolve("images", None, {"data.path": folder})
    load_dataset(config, labels_of(config))
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    for kind in ("jpg", "tif"):
        for count in map(int, sys.argv[1:] or (5_000, 50_000)):
            with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
                _write(Path(folder), kind, count)
                seconds, megabytes = pool.submit(_load, folder).result()
            print(f"{count:,} {kind}: {seconds:.1f} s, {1e3 * seconds / count:.2f} ms each, {megabytes:.0f} MB at most")
