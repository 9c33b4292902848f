"""Draws docs/images/angles.png from the outputs of `filtra eval --by-angle --json` in benchmarks/results/angles.

Usage: python benchmarks/angles.py
"""

import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

ROOT = Path(__file__).parent.parent
LINES = {
    "plain": ("plain CNN", "C7"),
    "sharp": ("C8", "C1"),
    "antialiased": ("C8, antialiased", "C2"),
}


def main() -> None:
    figure = Figure((5.4, 5.8), layout="constrained")
    axes = figure.add_subplot(projection="polar", theta_offset=np.pi / 2)
    for name, (label, colour) in LINES.items():
        rows = json.loads((ROOT / f"benchmarks/results/angles/{name}.json").read_text())["by_angle"]
        angles, scores = np.array([(row["angle_deg"], row["accuracy"]) for row in [*rows, rows[0]]]).T
        label += f": {scores.min():.0f} to {scores.max():.0f}%"
        axes.plot(np.radians(angles), scores, color=colour, marker=".", label=label)
    axes.set(ylim=(0, 100), title="Accuracy by the turn of the image, after training\non upright Fashion-MNIST alone")
    axes.set_yticks([25, 50, 75, 100], ["25", "50", "75", "100%"], fontsize=8)
    figure.legend(loc="outside lower center", frameon=False)
    figure.savefig(ROOT / "docs/images/angles.png", dpi=100)


if __name__ == "__main__":
    main()
