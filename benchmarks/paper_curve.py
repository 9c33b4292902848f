"""Stores the validation curve of a run of kmnist-d8-reg, finished or not, and draws docs/images/paper-curve.png.

Usage: python benchmarks/paper_curve.py [RUN]

An unfinished run is stored too, without its paths, so that it can continue on another machine: copy the folder
`unfinished`, and pass the copy to `filtra train --resume`.
"""

import csv
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from filtra_cli.config.resolve import resolve
from filtra_cli.runs.folder import RunFolder

ROOT = Path(__file__).parent.parent
CELL = "kmnist-d8-reg"
CURVE = ROOT / f"benchmarks/results/{CELL}/curve.csv"


def store(run: str) -> None:
    rows = csv.DictReader(Path(run, "metrics.csv").read_text().splitlines())
    lines = [f"{float(row['epoch']):g},{float(row['val_angle_error_deg']):.3f}\n" for row in rows if row["val_loss"]]
    CURVE.parent.mkdir(exist_ok=True)
    CURVE.write_text("".join(["epoch,val_angle_error_deg\n", *lines]))
    shutil.rmtree(out := CURVE.with_name("unfinished"), ignore_errors=True)
    if (folder := RunFolder(Path(run))).result.exists():
        shutil.copy(folder.result, CURVE.parent)
        return
    out.mkdir()
    config = folder.read_config()
    RunFolder(out).write_config(replace(config, data=replace(config.data, path=None)))
    shutil.copy(folder.path / "versions.json", out)
    for path in (folder.best, folder.last):
        contents = torch.load(path, weights_only=True)
        contents["config"]["data"]["path"] = None
        torch.save(contents, out / path.name)


def draw() -> None:
    preset, rows = resolve(CELL), [[*map(float, line.split(","))] for line in CURVE.read_text().splitlines()[1:]]
    assert preset.paper.figure is not None
    figure = Figure((6.4, 4), layout="constrained")
    axes = figure.add_subplot()
    axes.plot(*zip(*rows, strict=True), color="C2", marker=".", label="validation, 3,000 images")
    axes.axhline(preset.paper.figure, color="C7", linestyle="--", label=f"the paper's figure: {preset.paper.figure}°")
    axes.set(xscale="log", yscale="log", xlim=(0.9, preset.train.epochs), xlabel="epoch", ylabel="mean angle error")
    for axis, ticks, unit in (axes.xaxis, [1, 2, 5, 10, 20, 40, 60], ""), (axes.yaxis, [3, 4, 5, 7, 10, 15, 20], "°"):
        axis.set_ticks(ticks, [f"{tick}{unit}" for tick in ticks])
        axis.set_minor_locator(NullLocator())
    axes.set_title(f"{CELL}, by the paper's recipe")
    axes.grid(color="0.92")
    axes.legend(frameon=False)
    figure.savefig(ROOT / "docs/images/paper-curve.png", dpi=100)


if __name__ == "__main__":
    if sys.argv[1:]:
        store(sys.argv[1])
    draw()
