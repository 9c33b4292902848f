"""What the benchmarks on few labels share: a folder's split, a draw of its labels, and a timed run."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from filtra_cli.data.datasets import load_dataset
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import labels_of

Record = dict[str, Any]


@cache
def split_of(data: Path) -> dict[str, list[str]]:
    """The one that `filtra train` makes."""
    config = resolve("images", None, {"data.path": data})
    return load_dataset(config, labels_of(config)).assignment


def shuffled_classes(data: Path, seed: int) -> list[list[str]]:
    """The training images of each class."""
    classes = dict[str, list[str]]()
    for key in np.random.RandomState(seed).permutation(split_of(data)["train"]).tolist():
        classes.setdefault(Path(key).parent.name, []).append(key)
    return list(classes.values())


def copy_images(data: Path, keys: Iterable[str], out: Path) -> None:
    for key in keys:
        (folder := out / Path(key).parent.name).mkdir(parents=True, exist_ok=True)
        shutil.copy(data / key, folder)


def train(run: Path, *flags: object) -> Record:
    """The result of a run on one thread, whose `minutes` are processor time."""
    command = [sys.executable, "-m", "filtra_cli", "train", *flags, "--out", run]
    child = subprocess.Popen(list(map(str, command)), env=os.environ | {"OMP_NUM_THREADS": "1"})
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"Training failed with {flags}.")
    costs = {"minutes": round((usage.ru_utime + usage.ru_stime) / 60, 2), "megabytes": usage.ru_maxrss // 1024}
    return json.loads((run / "result.json").read_text()) | costs


def read_records(path: Path) -> list[Record]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def put_table(name: str, rows: list[list[str]]) -> None:
    """Replace the table of that name on the page of measurements."""
    page, table = (
        Path(__file__).parents[1] / "docs/measurements.md",
        "".join(f"| {' | '.join(row)} |\n" for row in rows),
    )
    before, mark, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
    page.write_text(before + mark + table + rest[rest.index("<!-- end -->") :], "utf-8")
