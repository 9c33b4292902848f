"""The paper's Figure 3: how kernels are built from the transformed copies of one patch."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch
from PIL import Image, ImageDraw

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.pixels import fitting
from filtra_cli.data.pixels.extents import choose_scaling, extent_of
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.io import images as readers
from filtra_cli.plots.canvas import save
from filtra_cli.symmetry import bases
from filtra_cli.symmetry.planar import disk, turn
from filtra_cli.symmetry.representations import Irrep
from filtra_cli.tools.figures.colours import SIGNED

SIDE = 96


def sailing_boat() -> torch.Tensor:
    """Our patch: plainly upright, and plainly not its own mirror image."""
    canvas = Image.new("L", (400, 400))
    draw = ImageDraw.Draw(canvas)
    draw.polygon([(60, 275), (345, 275), (290, 345), (105, 345)], 255)
    draw.rectangle((150, 30, 168, 275), 255)
    draw.polygon([(182, 70), (335, 255), (182, 255)], 175)
    draw.polygon([(150, 32), (92, 58), (150, 84)], 255)
    return torch.from_numpy(np.array(canvas.resize((SIDE, SIDE), Image.Resampling.LANCZOS)))[None, None] / 255


def read_patch(path: Path) -> torch.Tensor:
    """An image as a base filter: grey, with the shade of its border as zero."""
    found = readers.read(path)
    scaling = choose_scaling([extent_of(found)], 1, len(found.values))[0]
    unit = Scaled(found, DataSpec(len(found.values), SIDE, (), (), (), None, scaling)).window()
    image = torch.from_numpy(unit).mean(0, keepdim=True)
    border = torch.cat([image[0, [0, -1]].flatten(), image[0, :, [0, -1]].flatten()]).median()
    signed = (image - border) * (-1 if border > 0.5 else 1)
    patch = torch.from_numpy(fitting.squared(signed.numpy(), SIDE))[None]
    return patch / patch.abs().max().clamp(min=1e-6)


def kernel_tiles(patch: torch.Tensor, irrep: Irrep) -> np.ndarray:
    """Shaped (row, mirror, turn, y, x): the copies of the patch, then a row for each column of β_k."""
    group = irrep.group
    copies = torch.cat([turn(patch, group.degrees(g), bool(g.mirror)) for g in group.elements]) * disk(SIDE, SIDE)
    factors = np.vstack([np.ones(group.order), bases.columns(bases.Basis("paper", 1), irrep)[:, :, 0].T])
    tiles = factors[:, :, None, None] * copies[:, 0].numpy()
    return tiles.reshape(len(factors), group.rotations, -1, SIDE, SIDE).swapaxes(1, 2)


def _box(axes: Axes, left: float, top: float, width: float, height: float, title: str) -> None:
    frame = FancyBboxPatch((left, top), width, height, boxstyle="round,pad=0,rounding_size=0.15", fill=False, ec="0.45")
    axes.add_patch(frame)
    axes.text(left + 0.2, top + 0.36, title, fontsize=12.5, va="center")


def draw_construction(irrep: Irrep, patch: torch.Tensor, path: Path) -> None:
    group, tiles = irrep.group, kernel_tiles(patch, irrep)
    n, sides, inside = group.rotations, tiles.shape[1], disk(SIDE, SIDE).numpy()
    span = max(n, 4)  # room for the captions
    width, tops = 0.95 + sides * (span + 0.35), [1.45, *(4.0 + row for row in range(irrep.size))]
    height, scale = tops[-1] + 1.2, 0.68
    figure = Figure((scale * (width + 0.9), scale * height))
    axes = figure.add_axes((0, 0, width / (width + 0.9), 1))
    sign = "-" if irrep.j else ""
    captions = [
        (r"rotated copies  $\mathsf{K}$", r"reflected copies  $\overline{\mathsf{K}}$"),
        (
            rf"$\mathrm{{diag}}(\mathsf{{K}})\,\beta_{{{irrep.k}}}$",
            rf"${sign}\mathrm{{diag}}(\overline{{\mathsf{{K}}}})\,\beta_{{{irrep.k}}}$",
        ),
    ]
    for side in range(sides):
        left = 0.95 + side * (span + 0.35)
        scope = f"  (the $C_{{{n}}}$ kernel)" if side == 0 else f"  (with it, the $D_{{{n}}}$ kernel)"
        axes.text(left + n / 2, 0.88, captions[0][side], ha="center", va="center", fontsize=11.5)
        axes.text(left + n / 2, 3.68, captions[1][side] + scope * (n > 3), ha="center", va="center", fontsize=11.5)
        for step in range(n):
            axes.text(left + step + 0.5, 1.3, f"{360 * step / n:.4g}°", ha="center", va="center", size=8.5, color="0.3")
            for top, tile in zip(tops, tiles[:, side, step], strict=True):
                extent = (left + step + 0.03, left + step + 0.97, top + 0.97, top + 0.03)
                axes.imshow(np.where(inside, tile, np.nan), SIGNED, vmin=-1, vmax=1, extent=extent)
    for top, name in zip(tops[1:], ("cos", "sin"), strict=False):
        axes.text(0.52, top + 0.5, rf"$\{name}\,{irrep.k if irrep.k != 1 else ''}\theta$", ha="center", va="center")
    _box(axes, 0.03, 0.03, width - 0.1, 2.6, "trivial → regular")
    _box(axes, 0.03, 2.8, width - 0.1, height - 2.85, f"irrep (j = {irrep.j}, k = {irrep.k}) → regular")
    axes.set(xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
    legend = figure.add_axes(((width + 0.15) / (width + 0.9), 0.2, 0.2 / (width + 0.9), 0.6))
    figure.colorbar(ScalarMappable(Normalize(-1, 1), SIGNED), legend, ticks=[-1, 0, 1])
    save(figure, path)
