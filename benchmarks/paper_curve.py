"""Draws docs/images/paper-curve.png from the stored result of kmnist-d8-reg.

Usage: python benchmarks/paper_curve.py
"""

import json
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

ROOT = Path(__file__).parent.parent
CELL = "kmnist-d8-reg"


def draw() -> None:
    result = json.loads((ROOT / f"benchmarks/results/{CELL}/result.json").read_text())
    rows, test, paper = result["validation"], result["angle_error_deg"], result["config"]["paper"]["figure"]
    epochs, errors = ([row[key] for row in rows] for key in ("epoch", "val_angle_error_deg"))
    [kept] = (row["epoch"] for row in rows if row["step"] == result["best_step"])
    figure = Figure((6.4, 4), layout="constrained")
    axes = figure.add_subplot()
    axes.plot(epochs, errors, color="C2", marker=".", label=f"validation, {result['val_samples']:,} images")
    axes.plot(kept, test, "D", color="C3", label=f"test, {result['samples']:,} images: {test:.2f}°")
    axes.axhline(paper, color="C7", linestyle="--", label=f"the paper's test figure: {paper}°")
    axes.set(xscale="log", yscale="log", xlabel="epoch", ylabel="mean angle error")
    for axis, ticks, unit in (axes.xaxis, [1, 2, 3, 5, 7, 10, 14], ""), (axes.yaxis, [3, 4, 5, 7, 10], "°"):
        axis.set_ticks(ticks, [f"{tick}{unit}" for tick in ticks])
        axis.set_minor_locator(NullLocator())
    axes.set_title(CELL)
    axes.grid(color="0.92")
    axes.legend(frameon=False)
    figure.savefig(ROOT / "docs/images/paper-curve.png", dpi=100)


if __name__ == "__main__":
    draw()
