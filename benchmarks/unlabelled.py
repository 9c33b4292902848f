"""What unlabelled images gain over five labels a class, and whether to-label.csv chooses well.

    python benchmarks/unlabelled.py FOLDER [--rows tiles,cells,uneven] [--draws 3] [--runs pool,alone]

FOLDER holds `eurosat` and `blood`, each a folder of class folders. The validation and test images are those that
`filtra train` holds out, and the pool is the rest. Runs that results/unlabelled.jsonl has already are kept; then the
table in docs/measurements.md is rebuilt.
"""

import argparse
import csv
import json
import tempfile
from itertools import product
from pathlib import Path
from statistics import fmean

import numpy as np
from few_labels import Record, copy_images, put_table, read_records, shuffled_classes, split_of, train

ROOT = Path(__file__).parents[1]
RECORDS = ROOT / "benchmarks/results/unlabelled.jsonl"
RESNET = ("--set", "model.pretrained=resnet18.a1_in1k")
# Each row's title, data and flags, and the size of each class in the pool over that of the one before.
ROWS = {
    "tiles": ("EuroSAT, ResNet-18", "eurosat", RESNET, 1.0),
    "cells": ("blood cells, from scratch", "blood", (), 1.0),
    "uneven": ("EuroSAT with an uneven pool, ResNet-18", "eurosat", RESNET, 0.77),
}
RUNS = {"alone": "labels alone", "pool": "with the pool", "foreign": "and foreign images"}
RUNS |= {"chosen": "50 more, chosen", "random": "50 more, at random"}
KEPT = "accuracy", "val_accuracy", "steps", "minutes", "hardware", "dtype", "pool"
FOREIGN = 0.25  # images of the other data set, for each one in the pool


def _key(row: str, draw: int, run: str) -> tuple[str, int, str]:
    """Without the pool, the uneven row is the even one."""
    return "tiles" if (row, run) == ("uneven", "alone") else row, draw, run


def _record(row: str, draw: int, run: str) -> Record | None:
    key = _key(row, draw, run)
    return next((r for r in read_records(RECORDS) if (r["row"], r["draw"], r["run"]) == key), None)


def measure(folder: Path, row: str, draw: int, run: str, scratch: Path) -> None:
    _, name, flags, factor = ROWS[row]
    data, classes = folder / name, shuffled_classes(folder / name, draw)
    pool = [key for n, own in enumerate(classes) for key in own[5:][: round((len(own) - 5) * factor**n)]]
    copy_images(data, (key for own in classes for key in own[:5]), scratch / "data/train")
    for split in ("val", "test"):
        copy_images(data, split_of(data)[split], scratch / "data" / split)
    copy_images(data, pool, scratch / "pool")
    generator, first = np.random.RandomState(draw), _record(row, draw, "pool") or {}
    more: list[object] = ["--unlabelled", scratch / "pool"]
    if run == "foreign":
        other = folder / ("blood" if name == "eurosat" else "eurosat")
        keys = generator.choice(split_of(other)["train"], round(FOREIGN * len(pool)), False)
        copy_images(other, keys, scratch / "pool")
    elif run != "pool" and not first:
        raise SystemExit(f"Measure the run 'pool' before '{run}'.")
    elif run == "alone":
        more = ["--epochs", first["steps"], "--max-steps", first["steps"]]
    elif run != "pool":
        keys = first["asked"] if run == "chosen" else generator.choice(pool, len(first["asked"]), False)
        (scratch / "more.csv").write_text("path,label\n" + "".join(f"{key},{Path(key).parent}\n" for key in keys))
        more += ["--more-labels", scratch / "more.csv"]
    # The large validation set chooses no checkpoint, since a user with fifty labels has none.
    more += ["--set", "train.keep=latest", "--set", "train.validate_every=10000"]
    result = train(scratch / "run", *flags, "--data", scratch / "data", "--seed", draw, *more)
    kept = {key: result.get(key) for key in KEPT}
    if run == "pool":
        table = csv.DictReader((scratch / "run/to-label.csv").read_text().splitlines())
        kept["asked"] = [line["path"] for line in table]
    with RECORDS.open("a") as file:
        file.write(json.dumps({"row": row, "draw": draw, "run": run, **kept}) + "\n")


def _entry(records: list[Record]) -> str:
    scores = [record["accuracy"] for record in records]
    if not scores:
        return ""
    spread = f", worst {min(scores):.1f} (n={len(scores)}" if len(scores) > 1 else f" (draw {records[0]['draw']}"
    return f"{fmean(scores):.1f}{spread}, {max(record['minutes'] for record in records):.0f} min)"


def write_table() -> None:
    draws = {record["draw"] for record in read_records(RECORDS)}
    rows = [["five labels a class", *RUNS.values()], ["---"] * (1 + len(RUNS))]
    for row, (title, *_) in ROWS.items():
        rows.append([title, *(_entry([r for draw in draws if (r := _record(row, draw, run))]) for run in RUNS)])
    put_table("unlabelled", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--rows", default=",".join(ROWS), help=f"of {', '.join(ROWS)}")
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--runs", default="pool,alone", help=f"of {', '.join(RUNS)}")
    options = parser.parse_args()
    rows, runs = options.rows.split(","), options.runs.split(",")
    if unknown := sorted({*rows} - {*ROWS} | {*runs} - {*RUNS}):
        parser.error(f"there is no row or run named {', '.join(unknown)}")
    for draw, row, run in product(range(options.draws if options.folder else 0), rows, runs):
        if _record(row, draw, run) is None:
            with tempfile.TemporaryDirectory() as scratch:
                measure(options.folder.resolve(), *_key(row, draw, run), Path(scratch))
    write_table()


if __name__ == "__main__":
    main()
