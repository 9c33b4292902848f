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
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
import torch

from filtra_cli.data.datasets import load_dataset
from filtra_cli.io import images
from filtra_cli.machine.allocator import keep_freed_memory
from filtra_cli.machine.ranks import Ranks
from filtra_cli.runs.folder import RunFolder
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import build_network, labels_of
from filtra_cli.training.loop import Loop
from filtra_cli.training.progress import Progress
from filtra_cli.training.stepping import Stepper

SMALL_SIDE = 5000
LARGE_SIDE = 16_000
START_UP_SIDE = 16  # so small that predicting it times only the start of the command
TILE = 512
SEPARATE_FILES = 40
STEPS = 192


def write_mosaic(source: str, side: int, path: Path, shift: int = 0) -> None:
    """A square tiled TIFF of an image and its reflections, which starts `shift` pixels into it on both axes."""
    values = np.moveaxis(images.read(Path(source)).values, 0, 2).squeeze()
    height, width = values.shape[:2]

    def reflected_indices(start: int, length: int) -> np.ndarray:
        indices = np.arange(start + shift, start + shift + TILE) % (2 * length)
        return np.minimum(indices, 2 * length - 1 - indices)

    def tiles() -> Iterator[np.ndarray]:
        for top in range(0, side, TILE):
            for left in range(0, side, TILE):
                yield values[np.ix_(reflected_indices(top, height), reflected_indices(left, width))]

    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(
        path,
        tiles(),
        shape=(side, side, *values.shape[2:]),
        dtype=values.dtype,
        tile=(TILE, TILE),
        compression="zlib",
        compressionargs={"level": 1},
    )


def _prediction_cost(folder: Path, run: str, image: str, side: int) -> tuple[float, float]:
    """The peak gigabytes and the processor seconds of `filtra predict` on a scene of that side."""
    scene = folder / f"{side}.tif"
    write_mosaic(image, side, scene)
    command = ["predict", run, str(scene), "--out", str(folder / "out"), "--threads", "1"]
    child = subprocess.Popen([sys.executable, "-m", "filtra_cli", *command], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status != 0:
        raise SystemExit(f"Predicting failed at a side of {side}.")
    return usage.ru_maxrss * 1024 / 1e9, usage.ru_utime + usage.ru_stime


def predict(folder: Path, run: str, image: str) -> None:
    _, start_up_seconds = _prediction_cost(folder, run, image, START_UP_SIDE)
    gigabytes = {}
    microseconds = {}
    for side in (SMALL_SIDE, LARGE_SIDE):
        gigabytes[side], seconds = _prediction_cost(folder, run, image, side)
        microseconds[side] = (seconds - start_up_seconds) * 1e6 / side**2
        print(f"{side:,} pixels a side: {gigabytes[side]:.2f} GB at most, {microseconds[side]:.2f} µs a pixel")
    memory_ratio = gigabytes[LARGE_SIDE] / gigabytes[SMALL_SIDE]
    time_ratio = microseconds[LARGE_SIDE] / microseconds[SMALL_SIDE]
    print(f"larger over smaller: memory {memory_ratio:.2f}, time for each pixel {time_ratio:.2f}")


def train(folder: Path, image: str, mask: str, task: str = "segment") -> None:
    """Train on one large scene and on small files. Their steps alternate, so that both meet the same load."""
    torch.set_num_threads(1)
    keep_freed_memory()
    for name, source in (("images", image), ("masks", mask)):
        write_mosaic(source, LARGE_SIDE, folder / "scene" / name / "a.tif")
        for number in range(SEPARATE_FILES):
            # Each has its own shift, since exact copies would be kept in one split.
            write_mosaic(source, TILE, folder / "files" / name / f"{number}.tif", shift=7 * number)
    seconds = {"scene": 0.0, "files": 0.0}
    loops = {}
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
        match sys.argv[1:]:
            case ["predict", run, image]:
                predict(Path(temporary), run, image)
            case ["train", image, mask, *task]:
                train(Path(temporary), image, mask, *task)
            case _:
                sys.exit(__doc__)
