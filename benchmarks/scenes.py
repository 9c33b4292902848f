"""Whole scenes: the memory and the time of `predict` at two sizes, and the speed of training from one large scene.

The scenes are mosaics of IMAGE, as tiled TIFFs. Times are processor time on one thread, less that of starting.

Usage: python benchmarks/scenes.py predict RUN IMAGE
       python benchmarks/scenes.py train IMAGE MASK [TASK]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
import torch

from filtra_cli.data.datasets import load_dataset
from filtra_cli.io import images as readers
from filtra_cli.machine.allocator import keep_freed_memory
from filtra_cli.machine.ranks import Ranks
from filtra_cli.runs.folder import RunFolder
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import build_network, labels_of
from filtra_cli.training.loop import Loop, Progress
from filtra_cli.training.stepping import Stepper

SIDES, TILE, STEPS = (5000, 16_000), 512, 192


def write_mosaic(source: str, side: int, path: Path, shift: int = 0) -> None:
    values = np.moveaxis(readers.read(Path(source)).values, 0, 2).squeeze()

    def mirrored(start: int, length: int) -> np.ndarray:
        places = np.arange(start + shift, start + shift + TILE) % (2 * length)
        return np.minimum(places, 2 * length - 1 - places)

    starts = range(0, side, TILE)
    tiles = (values[np.ix_(mirrored(y, len(values)), mirrored(x, values.shape[1]))] for y in starts for x in starts)
    path.parent.mkdir(parents=True, exist_ok=True)
    shape, options = (side, side, *values.shape[2:]), {"level": 1}
    tifffile.imwrite(
        path, tiles, shape=shape, dtype=values.dtype, tile=(TILE, TILE), compression="zlib", compressionargs=options
    )


def _cost(folder: Path, run: str, image: str, side: int) -> tuple[float, float]:
    """Gigabytes at most, and seconds."""
    write_mosaic(image, side, scene := folder / f"{side}.tif")
    command = ["predict", run, str(scene), "--out", str(folder / "out"), "--threads", "1"]
    child = subprocess.Popen([sys.executable, "-m", "filtra_cli", *command], stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(child.pid, 0)
    assert status == 0
    return used.ru_maxrss * 1024 / 1e9, used.ru_utime + used.ru_stime


def predict(folder: Path, run: str, image: str) -> None:
    found, starting = [], _cost(folder, run, image, 16)[1]
    for side in SIDES:
        memory, seconds = _cost(folder, run, image, side)
        found.append((memory, (seconds - starting) * 1e6 / side**2))
        print(f"{side:,} pixels a side: {memory:.2f} GB at most, {found[-1][1]:.2f} µs a pixel", flush=True)
    print("larger over smaller: memory {:.2f}, time for each pixel {:.2f}".format(*np.divide(found[1], found[0])))


def train(folder: Path, image: str, mask: str, task: str = "segment") -> None:
    """The two take turns, a step each, so that they meet the same load on the machine."""
    torch.set_num_threads(1)
    keep_freed_memory()
    for name, source in (("images", image), ("masks", mask)):
        write_mosaic(source, SIDES[1], folder / "scene" / name / "a.tif")
        for number in range(40):
            write_mosaic(source, TILE, folder / "files" / name / f"{number}.tif", 7 * number)
    loops, seconds = {}, dict.fromkeys(("scene", "files"), 0.0)
    for name in seconds:
        config = resolve(None, None, {"task": task, "data.path": str(folder / name)})
        data = load_dataset(config, labels_of(config))
        stepper = Stepper(build_network(config, data.spec), torch.device("cpu"), Ranks())
        loops[name] = Loop(stepper, data, RunFolder(folder), Progress(0, 1, 1))
    for step in range(STEPS):
        for name, loop in loops.items():
            start = time.process_time()
            loop.stepper.step(loop.batch(step), loop.batch_size, step, 1e-3)
            seconds[name] += time.process_time() - start
    speeds = ", ".join(f"{STEPS / spent:.2f} from the {name}" for name, spent in seconds.items())
    print(f"steps a second: {speeds}; the ratio is {seconds['files'] / seconds['scene']:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        (predict if sys.argv[1] == "predict" else train)(Path(temporary), *sys.argv[2:])
