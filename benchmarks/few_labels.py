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

ROOT = Path(__file__).parents[1]
Record = dict[str, Any]


@cache
def split_of(data: Path) -> dict[str, list[str]]:
    """The images of each split that `filtra train` makes of a folder of class folders, by their paths within it."""
    config = resolve("images", None, {"data.path": data})
    return load_dataset(config, labels_of(config)).assignment


def shuffled_classes(data: Path, seed: int) -> list[list[str]]:
    """The training images of each class, in an order that the seed draws."""
    classes = dict[str, list[str]]()
    for key in np.random.RandomState(seed).permutation(split_of(data)["train"]).tolist():
        classes.setdefault(Path(key).parent.name, []).append(key)
    return list(classes.values())


def copy_images(data: Path, keys: Iterable[str], out: Path) -> None:
    """Copy images from the class folders in `data` to class folders in `out`."""
    for key in keys:
        class_folder = out / Path(key).parent.name
        class_folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(data / key, class_folder)


def train(run: Path, *flags: object) -> Record:
    """The result of a run on one thread, with its processor time as `minutes` and its peak memory as `megabytes`."""
    command = [sys.executable, "-m", "filtra_cli", "train", *map(str, flags), "--out", str(run)]
    child = subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"})
    _, status, usage = os.wait4(child.pid, 0)
    if status != 0:
        raise SystemExit(f"Training failed with {flags}.")
    result = json.loads((run / "result.json").read_text())
    result["minutes"] = round((usage.ru_utime + usage.ru_stime) / 60, 2)
    result["megabytes"] = usage.ru_maxrss // 1024
    return result


def read_records(path: Path) -> list[Record]:
    """The lines of a JSON Lines file; none if it does not exist yet."""
    if not path.exists():
        return []
    return [json.loads(line) for line in path.read_text().splitlines()]


def append_records(path: Path, records: Iterable[Record]) -> None:
    with path.open("a") as file:
        file.writelines(json.dumps(record) + "\n" for record in records)


def put_table(name: str, header: list[str], rows: list[list[str]]) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- end -->` on the page of measurements."""
    page = ROOT / "docs/measurements.md"
    lines = [header, ["---"] * len(header), *rows]
    table = "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
    before, start_tag, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
    after = rest[rest.index("<!-- end -->") :]
    page.write_text(before + start_tag + table + after, "utf-8")
