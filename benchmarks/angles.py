"""Draws docs/images/angles.png from the outputs of `filtra eval --by-angle --json` in benchmarks/results/angles.

Usage: python benchmarks/angles.py
"""

import json
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnnotationBbox, OffsetImage

from filtra_cli.symmetry.planar import turn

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
        label += f": {scores.min():.1f} to {scores.max():.1f}%"
        axes.plot(np.radians(angles), scores, color=colour, marker=".", label=label)
    figure.suptitle("Trained on upright images, tested at every angle")
    axes.set(ylim=(0, 100), rlabel_position=112.5)
    axes.set_yticks([25, 50, 75, 100], ["25", "50", "75", "100%"], fontsize=8)
    sample = np.load(ROOT / "filtra_cli/data/sample/fashion-mnist-sample.npz")
    boot = torch.from_numpy(sample["x_test"][sample["y_test"] == 9][0]).float().view(1, 1, 28, 28)
    for degrees in range(0, 360, 45):
        image = OffsetImage(turn(boot, degrees)[0, 0].numpy(), zoom=1.1, cmap="gray_r")
        axes.add_artist(AnnotationBbox(image, (np.radians(degrees), 121), frameon=False, annotation_clip=False))
    axes.set_xticks(np.radians(range(0, 360, 45)), [])
    figure.legend(loc="outside lower center", frameon=False)
    figure.savefig(ROOT / "docs/images/angles.png", dpi=100)


if __name__ == "__main__":
    main()
