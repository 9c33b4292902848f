"""Measured angles from ten labels: trains on three draws of ten images, with our network and with the baseline.

The table's other rows are the same in every draw: 60 validate, and the rest test. Tune with `--set train.test=false`.

Usage: python benchmarks/measured_angles.py FOLDER OUT [DRAW,...] [CONV,...] [flags of filtra train]
FOLDER holds images/ and angles.csv, with the columns image and angle.
"""

import json
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np

LABELLED, DRAWS, VALIDATED = 10, 3, 60


def write_table(folder: Path, draw: int, path: Path) -> None:
    header, *rows = (folder / "angles.csv").read_text().splitlines()
    rows = np.random.RandomState(0).permutation(rows).tolist()
    pool, held = rows[: LABELLED * DRAWS], rows[LABELLED * DRAWS :]
    splits = {"train": pool[draw * LABELLED :][:LABELLED], "val": held[:VALIDATED], "test": held[VALIDATED:]}
    path.write_text("\n".join([f"{header},split", *(f"{row},{name}" for name, some in splits.items() for row in some)]))


def main(folder: str, out: str, draws: str = "0,1,2", convs: str = "filtra,vanilla", *flags: str) -> None:
    Path(out).mkdir(parents=True, exist_ok=True)
    for draw in draws.split(","):
        write_table(Path(folder), int(draw), table := Path(out, f"draw-{draw}.csv"))
        for conv in convs.split(","):
            command = ["train", "--data", f"{folder}/images", "--task", "direction", "--labels", str(table)]
            command += ["--angle-column", "angle", "--set", f"model.conv={conv}", "--set", "train.keep=latest"]
            command += ["--out", f"{out}/{conv}-{draw}", "--json", *flags]
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            done = subprocess.run([sys.executable, "-m", "filtra_cli", *command], stdout=subprocess.PIPE, check=True)
            result, minutes = (
                json.loads(done.stdout),
                (sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before) / 60,
            )
            scores = {
                key: result.get(key) for key in ("val_angle_error_deg", "angle_error_deg", "angle_error_median_deg")
            }
            print(
                json.dumps({"conv": conv, "draw": int(draw), **scores, "processor_minutes": round(minutes, 1)}),
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
