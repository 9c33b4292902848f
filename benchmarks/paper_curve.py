"""Draws docs/images/paper-curve.png from the result in benchmarks/results/paper-recipe.

Usage: python benchmarks/paper_curve.py
"""

import json
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from filtra_cli.config.resolve import resolve

ROOT = Path(__file__).parent.parent
CELL = "mnist-d8-reg"


def main() -> None:
    result = json.loads((ROOT / f"benchmarks/results/paper-recipe/{CELL}/result.json").read_text())
    preset, rows = resolve(CELL), result["validation"]
    assert preset.paper.figure is not None
    figure = Figure((6.4, 4), layout="constrained")
    axes = figure.add_subplot()
    epochs, errors = [row["epoch"] for row in rows], [row["val_angle_error_deg"] for row in rows]
    axes.plot(epochs, errors, color="C2", marker=".", label=f"validation, {result['val_samples']:,} images")
    tested, error = epochs[0] * result["best_step"] / rows[0]["step"], result["angle_error_deg"]
    axes.plot(tested, error, "D", color="C1", label=f"test, {result['samples']:,} images: {error:.2f}°")
    axes.axhline(preset.paper.figure, color="C7", linestyle="--", label=f"the paper's figure: {preset.paper.figure}°")
    axes.set(xscale="log", yscale="log", xlim=(0.9, preset.train.epochs), xlabel="epoch", ylabel="mean angle error")
    for axis, ticks, unit in (axes.xaxis, [1, 2, 5, 10, 20, 40, 60], ""), (axes.yaxis, [4, 5, 7, 10, 15, 20], "°"):
        axis.set_ticks(ticks, [f"{tick}{unit}" for tick in ticks])
        axis.set_minor_locator(NullLocator())
    axes.set_title(f"{CELL}, by the paper's recipe")
    axes.grid(color="0.92")
    axes.legend(frameon=False)
    figure.savefig(ROOT / "docs/images/paper-curve.png", dpi=100)


if __name__ == "__main__":
    main()
