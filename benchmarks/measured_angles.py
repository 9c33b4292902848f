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

LABELLED = 10
DRAWS = 3
VALIDATED = 60
SCORES = ("val_angle_error_deg", "angle_error_deg", "angle_error_median_deg")


def write_table(folder: Path, draw: int, path: Path) -> None:
    """Write angles.csv with a column of splits. No two draws share a training image."""
    header, *rows = (folder / "angles.csv").read_text().splitlines()
    rows = np.random.RandomState(0).permutation(rows).tolist()
    held_out = rows[LABELLED * DRAWS :]
    splits = {
        "train": rows[: LABELLED * DRAWS][draw * LABELLED : (draw + 1) * LABELLED],
        "val": held_out[:VALIDATED],
        "test": held_out[VALIDATED:],
    }
    lines = [f"{header},split"]
    for split, split_rows in splits.items():
        lines += [f"{row},{split}" for row in split_rows]
    path.write_text("\n".join(lines))


def _child_minutes() -> float:
    """The processor time of all child processes that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return (usage.ru_utime + usage.ru_stime) / 60


def _train(flags: list[str]) -> dict[str, object]:
    """The scores of one run, and its processor time."""
    start = _child_minutes()
    command = [sys.executable, "-m", "filtra_cli", "train", "--json", *flags]
    result = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    scores = {key: result.get(key) for key in SCORES}
    return scores | {"processor_minutes": round(_child_minutes() - start, 1)}


def main(folder: str, out: str, draws: str = "0,1,2", convs: str = "filtra,vanilla", *extra_flags: str) -> None:
    Path(out).mkdir(parents=True, exist_ok=True)
    for draw in map(int, draws.split(",")):
        table = Path(out, f"draw-{draw}.csv")
        write_table(Path(folder), draw, table)
        for conv in convs.split(","):
            flags = ["--data", f"{folder}/images", "--task", "direction", "--labels", str(table)]
            flags += ["--angle-column", "angle", "--set", f"model.conv={conv}", "--set", "train.keep=latest"]
            flags += ["--out", f"{out}/{conv}-{draw}", *extra_flags]
            print(json.dumps({"conv": conv, "draw": draw, **_train(flags)}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
