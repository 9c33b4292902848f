"""What unlabelled images gain over five labels a class, and whether to-label.csv chooses well.

    python benchmarks/unlabelled.py FOLDER [--rows tiles,cells,uneven] [--draws 3] [--choice]

FOLDER holds `eurosat` and `blood`, each a folder of class folders. The validation and test images are those that
`filtra train` holds out, and the pool is the rest. Runs that results/unlabelled.jsonl has already are kept; then the
table in docs/measurements.md is rebuilt.
"""

import argparse
import csv
import json
import tempfile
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
RUNS = {"alone": "labels alone", "pool": "with the pool", "chosen": "50 more, chosen", "random": "50 more, at random"}


def measure(folder: Path, row: str, draw: int, wanted: list[str], scratch: Path) -> None:
    _, name, flags, factor = ROWS[row]
    data, classes = folder / name, shuffled_classes(folder / name, draw)
    pool = [key for n, own in enumerate(classes) for key in own[5:][: round((len(own) - 5) * factor**n)]]
    copy_images(data, (key for own in classes for key in own[:5]), scratch / "data/train")
    for split in ("val", "test"):
        copy_images(data, split_of(data)[split], scratch / "data" / split)
    copy_images(data, pool, scratch / "pool")
    # The large validation set chooses no checkpoint, since a user with fifty labels has none.
    common = [*flags, "--data", scratch / "data", "--seed", draw, "--set", "train.keep=latest"]
    common += ["--set", "train.validate_every=10000"]

    def run(kind: str, *more: object) -> Record:
        result = train(scratch / "runs" / kind, *common, *more)
        kept = {key: result[key] for key in ("accuracy", "val_accuracy", "steps", "minutes", "hardware", "dtype")}
        with RECORDS.open("a") as file:
            file.write(json.dumps({"row": row, "draw": draw, "run": kind, **kept, "pool": result.get("pool")}) + "\n")
        return result

    known = [r for r in read_records(RECORDS) if (r["row"], r["draw"], r["run"]) == (row, draw, "pool")]
    if "pool" in wanted or "chosen" in wanted:
        known = [run("pool", "--unlabelled", scratch / "pool")]
    if "alone" in wanted:
        run("alone", "--epochs", known[0]["steps"], "--max-steps", known[0]["steps"])
    if "chosen" in wanted:
        asked = [line["path"] for line in csv.DictReader((scratch / "runs/pool/to-label.csv").read_text().splitlines())]
        for kind, keys in ("chosen", asked), ("random", np.random.RandomState(draw).choice(pool, len(asked), False)):
            (table := scratch / f"{kind}.csv").write_text(
                "path,label\n" + "".join(f"{key},{Path(key).parent}\n" for key in keys)
            )
            run(kind, "--unlabelled", scratch / "pool", "--more-labels", table)


def _entry(records: list[Record]) -> str:
    scores = [record["accuracy"] for record in {record["draw"]: record for record in records}.values()]
    if not scores:
        return "not measured"
    return (
        f"{fmean(scores):.1f}, worst {min(scores):.1f} (n={len(scores)}, {max(r['minutes'] for r in records):.0f} min)"
    )


def write_table() -> None:
    records, rows = read_records(RECORDS), [["five labels a class", *RUNS.values()], ["---"] * (1 + len(RUNS))]
    for row, (title, *_) in ROWS.items():
        rows.append([title, *(_entry([r for r in records if (r["row"], r["run"]) == (row, run)]) for run in RUNS)])
    put_table("unlabelled", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--rows", default=",".join(ROWS))
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--choice", action="store_true", help="also add 50 labels, chosen and at random")
    options = parser.parse_args()
    for draw in range(options.draws if options.folder else 0):
        for row in options.rows.split(","):
            done = {r["run"] for r in read_records(RECORDS) if (r["row"], r["draw"]) == (row, draw)}
            wanted = [run for run in list(RUNS)[: 4 if options.choice else 2] if run not in done]
            with tempfile.TemporaryDirectory() as scratch:
                measure(options.folder.resolve(), row, draw, wanted + ["chosen"] * ("random" in wanted), Path(scratch))
    write_table()


if __name__ == "__main__":
    main()
