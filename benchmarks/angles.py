"""Draws docs/images/angles.png from the outputs of `filtra eval --by-angle --json` in benchmarks/results/angles.

Usage: python benchmarks/angles.py
"""

import json
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnnotationBbox, OffsetImage

from filtra_cli.symmetry.planar import rotate

ROOT = Path(__file__).parent.parent
LINES = {
    "plain": ("plain CNN", "C7"),
    "sharp": ("C8", "C1"),
    "antialiased": ("C8, antialiased", "C2"),
}
ANKLE_BOOT = 9  # the class in Fashion-MNIST
BOOT_ANGLES = range(0, 360, 45)
BOOT_RADIUS = 121  # in percent, and so just outside the plot


def _draw_curve(axes: Axes, name: str, label: str, colour: str) -> None:
    rows = json.loads((ROOT / f"benchmarks/results/angles/{name}.json").read_text())["by_angle"]
    rows.append(rows[0])  # closes the curve
    angles = [row["angle_deg"] for row in rows]
    scores = [row["accuracy"] for row in rows]
    label += f": {min(scores):.1f} to {max(scores):.1f}%"
    axes.plot(np.radians(angles), scores, color=colour, marker=".", label=label)


def _draw_boots(axes: Axes) -> None:
    """A rotated test image in place of each angle's label."""
    sample = np.load(ROOT / "filtra_cli/data/sample/fashion-mnist-sample.npz")
    boots = sample["x_test"][sample["y_test"] == ANKLE_BOOT]
    boot = torch.from_numpy(boots[0]).float().view(1, 1, 28, 28)
    for degrees in BOOT_ANGLES:
        image = OffsetImage(rotate(boot, degrees)[0, 0].numpy(), zoom=1.1, cmap="gray_r")
        axes.add_artist(AnnotationBbox(image, (np.radians(degrees), BOOT_RADIUS), frameon=False, annotation_clip=False))
    axes.set_xticks(np.radians(BOOT_ANGLES), [])


def main() -> None:
    figure = Figure((5.4, 5.8), layout="constrained")
    axes = figure.add_subplot(projection="polar", theta_offset=np.pi / 2)
    for name, (label, colour) in LINES.items():
        _draw_curve(axes, name, label, colour)
    figure.suptitle("Trained on upright images, tested at every angle")
    axes.set(ylim=(0, 100), rlabel_position=112.5)
    axes.set_yticks([25, 50, 75, 100], ["25", "50", "75", "100%"], fontsize=8)
    _draw_boots(axes)
    figure.legend(loc="outside lower center", frameon=False)
    figure.savefig(ROOT / "docs/images/angles.png", dpi=100)


if __name__ == "__main__":
    main()
