"""Objects on `wells`: at other exposures, in an empty field, and from few labels.

Usage: python benchmarks/wells.py WELLS OUT [TRIAL ...] [--on train]

WELLS has train/ and test/, each with images/ and masks/; empty/; some-masks/, with 30% of the training objects; and
dots.csv. Each trial trains with default settings into OUT, unless its run is there, and prints a line of JSON.
Settings are to be chosen with `--on train`, which scores the training fields against their complete masks.
"""

import argparse
import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

import filtra_cli
from filtra_cli.models.network import Network
from filtra_cli.tasks.objects.matching import match, match_by_position

ONE_FIELD = "H07_s2.png"


class Trial(NamedTuple):
    fields: str  # a pattern for the training images' names
    masks: str | None  # the folder of their masks; without one, the dots are used
    max_steps: int
    gains: tuple[float, ...] = (1,)
    flags: tuple[str, ...] = ()


TRIALS = {
    "exposure": Trial(ONE_FIELD, "train/masks", 400, gains=(0.25, 1, 4, 16)),
    "partial": Trial("*.png", "some-masks", 400, flags=("--partial",)),
    "dots": Trial("*.png", None, 800),
}


def train(trial: Trial, wells: Path, folder: Path) -> Path:
    run = folder / "run"
    if (run / "result.json").exists():
        return run
    data = folder / "data"
    for name, source in {"images": "train/images", "masks": trial.masks}.items():
        if source is not None:
            (data / name).mkdir(parents=True, exist_ok=True)
            for path in (wells / source).glob(trial.fields):
                shutil.copyfile(path, data / name / path.name)
    flags = ["--task", "objects", "--data", str(data), "--max-steps", str(trial.max_steps), *trial.flags]
    if trial.masks is None:
        flags += ["--labels", str(wells / "dots.csv")]
    subprocess.run([sys.executable, "-m", "filtra_cli", "train", *flags, "--out", run], stdout=sys.stderr, check=True)
    return run


def objects_in(network: Network, path: Path, gain: float) -> np.ndarray:
    """The label image of a 16-bit image, at so many times its brightness."""
    exposed = np.rint(np.asarray(Image.open(path), np.float64) * gain).clip(0, 65535).astype(np.uint16)
    return filtra_cli.predict(network, exposed)["mask"].astype(np.int32)


def f1(network: Network, fields: list[Path], gain: float) -> float:
    """Over the objects of all fields, in percent. A run on dots is matched by position."""
    rules = network.spec.objects
    matched = 0
    objects = 0
    for path in fields:
        truth = np.asarray(Image.open(path.parents[1] / "masks" / path.name), np.int32)
        prediction = objects_in(network, path, gain)
        matches = match_by_position(truth, prediction, rules) if rules.dot_radius else match(truth, prediction)
        matched += len(matches.true)
        objects += sum(matches.counts)
    return round(200 * matched / objects, 1)


def measure(name: str, wells: Path, out: Path, split: str) -> dict[str, Any]:
    trial = TRIALS[name]
    run = train(trial, wells, out / name)
    network = filtra_cli.load_model(run)
    fields = [path for path in sorted((wells / split / "images").iterdir()) if path.name != trial.fields]
    (empty,) = (wells / "empty").iterdir()
    return {
        "trial": name,
        "steps": json.loads((run / "result.json").read_bytes())["steps"],
        "fields": f"{len(fields)} of {split}",
        "f1_by_gain": {gain: f1(network, fields, gain) for gain in trial.gains},
        "in_empty_field_by_gain": {gain: int(objects_in(network, empty, gain).max()) for gain in trial.gains},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wells", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("trials", nargs="*", default=list(TRIALS), help=", ".join(TRIALS))
    parser.add_argument("--on", choices=["test", "train"], default="test")
    arguments = parser.parse_args()
    for name in arguments.trials:
        print(json.dumps(measure(name, arguments.wells, arguments.out, arguments.on)), flush=True)


if __name__ == "__main__":
    main()
