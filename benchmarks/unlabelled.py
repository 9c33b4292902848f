"""What unlabelled images gain over five labels per class, and whether to-label.csv chooses well.

    python benchmarks/unlabelled.py FOLDER [--rows tiles,cells,uneven] [--draws 3] [--runs pool,alone]

FOLDER holds `eurosat` and `blood`, each a folder of class folders. The validation and test images are those that
`filtra train` holds out, and all others are unlabelled. Runs that results/unlabelled.jsonl has already are kept; then
the table in docs/measurements.md is rebuilt.
"""

import argparse
import csv
import tempfile
from collections.abc import Callable, Collection
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
from few_labels import (
    ROOT,
    Record,
    append_records,
    copy_images,
    put_table,
    read_records,
    shuffled_classes,
    split_of,
    train,
)


class Row(NamedTuple):
    """A row of the table. `class_ratio` is the size of each unlabelled class over that of the one before."""

    title: str
    data: str
    flags: tuple[str, ...] = ()
    class_ratio: float = 1.0


RECORDS = ROOT / "benchmarks/results/unlabelled.jsonl"
RESNET = ("--set", "model.pretrained=resnet18.a1_in1k")
ROWS = {
    "tiles": Row("EuroSAT, ResNet-18", "eurosat", RESNET),
    "cells": Row("blood cells, from scratch", "blood"),
    # Over EuroSAT's ten classes, this ratio makes the last a tenth of the first.
    "uneven": Row("EuroSAT with uneven unlabelled classes, ResNet-18", "eurosat", RESNET, class_ratio=0.77),
}
RUNS = {
    "alone": "labels alone",
    "pool": "with unlabelled images",
    "foreign": "and foreign images",
    "chosen": "50 more, chosen",
    "random": "50 more, at random",
}
RECORDED_KEYS = ("accuracy", "val_accuracy", "steps", "minutes", "hardware", "dtype", "pool")
LABELS_PER_CLASS = 5
FOREIGN_FRACTION = 0.25  # images of the other data set, for each unlabelled one
# The large validation set chooses no checkpoint, since a user with fifty labels has none.
NO_SELECTION = ("--set", "train.keep=latest", "--set", "train.validate_every=10000")


def _recorded_row(row: str, run: str) -> str:
    """Without unlabelled images, the uneven row is the even one, and shares its record."""
    return "tiles" if (row, run) == ("uneven", "alone") else row


def _find_record(row: str, draw: int, run: str) -> Record | None:
    for record in read_records(RECORDS):
        if (record["row"], record["draw"], record["run"]) == (_recorded_row(row, run), draw, run):
            return record
    return None


def _write_folders(data: Path, class_ratio: float, draw: int, scratch: Path) -> list[str]:
    """Fill `data` and `unlabelled` in `scratch`, and return the unlabelled images."""
    unlabelled = []
    for class_number, keys in enumerate(shuffled_classes(data, draw)):
        copy_images(data, keys[:LABELS_PER_CLASS], scratch / "data/train")
        rest = keys[LABELS_PER_CLASS:]
        unlabelled += rest[: round(len(rest) * class_ratio**class_number)]
    for split in ("val", "test"):
        copy_images(data, split_of(data)[split], scratch / "data" / split)
    copy_images(data, unlabelled, scratch / "unlabelled")
    return unlabelled


def _prepare(folder: Path, row: str, draw: int, run: str, scratch: Path) -> list[object]:
    """Lay out a run's data in `scratch`, and return the flags that are particular to the run."""
    data_name = ROWS[row].data
    unlabelled = _write_folders(folder / data_name, ROWS[row].class_ratio, draw, scratch)
    generator = np.random.RandomState(draw)
    flags: list[object] = ["--unlabelled", scratch / "unlabelled"]
    if run == "pool":
        return flags
    if run == "foreign":
        other_data = folder / ("blood" if data_name == "eurosat" else "eurosat")
        count = round(FOREIGN_FRACTION * len(unlabelled))
        foreign = generator.choice(split_of(other_data)["train"], count, replace=False)
        copy_images(other_data, foreign, scratch / "unlabelled")
        return flags

    # The remaining runs take their length, or the images to label, from the run `pool`.
    first_run = _find_record(row, draw, "pool")
    if first_run is None:
        raise SystemExit(f"Measure the run 'pool' before '{run}'.")
    if run == "alone":
        return ["--epochs", first_run["steps"], "--max-steps", first_run["steps"]]
    to_label = first_run["asked"]
    if run == "random":
        to_label = generator.choice(unlabelled, len(to_label), replace=False)
    table = scratch / "more.csv"
    table.write_text("path,label\n" + "".join(f"{key},{Path(key).parent}\n" for key in to_label))
    return [*flags, "--more-labels", table]


def measure(folder: Path, row: str, draw: int, run: str, scratch: Path) -> None:
    """Train one run, and record its result."""
    flags = [*ROWS[row].flags, *_prepare(folder, row, draw, run, scratch), *NO_SELECTION]
    result = train(scratch / "run", "--data", scratch / "data", "--seed", draw, *flags)
    record: Record = {"row": row, "draw": draw, "run": run}
    record |= {key: result.get(key) for key in RECORDED_KEYS}
    if run == "pool":
        table = csv.DictReader((scratch / "run/to-label.csv").read_text().splitlines())
        record["asked"] = [line["path"] for line in table]
    append_records(RECORDS, [record])


def _table_entry(row: str, run: str, draws: Collection[int]) -> str:
    """The mean and the worst accuracy over the draws that were measured, and the minutes of the longest."""
    candidates = [_find_record(row, draw, run) for draw in draws]
    records = [record for record in candidates if record is not None]
    if not records:
        return ""
    scores = [record["accuracy"] for record in records]
    minutes = max(record["minutes"] for record in records)
    if len(records) == 1:
        return f"{scores[0]:.1f} (draw {records[0]['draw']}, {minutes:.0f} min)"
    return f"{fmean(scores):.1f}, worst {min(scores):.1f} (n={len(scores)}, {minutes:.0f} min)"


def write_table() -> None:
    draws = {record["draw"] for record in read_records(RECORDS)}
    rows = []
    for name, row in ROWS.items():
        rows.append([row.title, *(_table_entry(name, run, draws) for run in RUNS)])
    put_table("unlabelled", ["five labels per class", *RUNS.values()], rows)


def _names_among(known: Collection[str]) -> Callable[[str], list[str]]:
    """An argparse type for names with commas between them."""

    def parse(text: str) -> list[str]:
        names = text.split(",")
        for name in names:
            if name not in known:
                raise argparse.ArgumentTypeError(f"'{name}' is not one of {', '.join(known)}")
        return names

    return parse


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, help="without it, only the table is rebuilt")
    parser.add_argument("--rows", type=_names_among(ROWS), default=list(ROWS), help=f"of {', '.join(ROWS)}")
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--runs", type=_names_among(RUNS), default=["pool", "alone"], help=f"of {', '.join(RUNS)}")
    options = parser.parse_args()
    if options.folder is not None:
        for draw, row, run in product(range(options.draws), options.rows, options.runs):
            if _find_record(row, draw, run) is None:
                with tempfile.TemporaryDirectory() as scratch:
                    measure(options.folder.resolve(), _recorded_row(row, run), draw, run, Path(scratch))
    write_table()


if __name__ == "__main__":
    main()
