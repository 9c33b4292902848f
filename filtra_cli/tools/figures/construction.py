"""The paper's Figure 3: how kernels are built from the transformed copies of one patch."""

import re
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch
from PIL import Image, ImageDraw

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.pixels import fitting
from filtra_cli.data.pixels.extents import choose_scaling, extent_of
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.errors import InputError
from filtra_cli.io import images
from filtra_cli.plots.canvas import save
from filtra_cli.symmetry import bases
from filtra_cli.symmetry.groups import Group
from filtra_cli.symmetry.planar import disk, rotate
from filtra_cli.symmetry.representations import Irrep
from filtra_cli.tools.figures.colours import SIGNED, draw_colour_bar

SIDE = 96  # of a patch, in pixels

# The layout, in tiles.
_INCHES_PER_TILE = 0.68
_LEFT_MARGIN = 0.95
_PANEL_GAP = 0.35
_MIN_PANEL_WIDTH = 4  # room for a panel's caption
_COPIES_TOP = 1.45
_KERNELS_TOP = 4.0
_COLOUR_BAR_WIDTH = 0.9


def sailing_boat() -> torch.Tensor:
    """The default patch, shaped (1, 1, y, x). It has no symmetry, so each rotation and flip of it looks different."""
    canvas = Image.new("L", (400, 400))
    draw = ImageDraw.Draw(canvas)
    draw.polygon([(60, 275), (345, 275), (290, 345), (105, 345)], 255)
    draw.rectangle((150, 30, 168, 275), 255)
    draw.polygon([(182, 70), (335, 255), (182, 255)], 175)
    draw.polygon([(150, 32), (92, 58), (150, 84)], 255)
    return torch.from_numpy(np.array(canvas.resize((SIDE, SIDE), Image.Resampling.LANCZOS)))[None, None] / 255


def read_patch(path: Path) -> torch.Tensor:
    """An image as a base filter, shaped (1, 1, y, x): grey, zero at the median of its border, and peaking at 1."""
    raster = images.read(path, images.ReadOptions(first_plane_of_stack=True, trust_alpha_tag=True))
    channels = len(raster.values)
    scaling = choose_scaling([extent_of(raster)], 1, channels)[0]
    scaled = Scaled(raster, DataSpec(channels, SIDE, (), (), (), None, scaling)).window()
    grey = torch.from_numpy(scaled).mean(0, keepdim=True)
    top_and_bottom = grey[0, [0, -1]].flatten()
    left_and_right = grey[0, :, [0, -1]].flatten()
    background = torch.cat([top_and_bottom, left_and_right]).median()
    signed = grey - background
    if background > 0.5:  # dark ink on light paper
        signed = -signed
    patch = torch.from_numpy(fitting.letterbox(signed.numpy(), SIDE))[None]
    return patch / patch.abs().max().clamp(min=1e-6)


def parse_irrep(group: Group, text: str | None) -> Irrep:
    """The irrep `J,K` or `K` of a group. Without any text, the one that a vector has, as in the paper's figure."""
    if text is None:
        return Irrep(group, int(group.mirrors), min(1, group.rotations // 2))
    match = re.fullmatch(r"\(?(?:(?P<j>[0-9]{1,3}) *, *)?(?P<k>[0-9]{1,3})\)?", text.strip())
    if match is None:
        raise InputError(f"--irrep takes J,K or just K, such as 1,1; not '{text}'.")
    return Irrep(group, int(match["j"] or 0), int(match["k"]))


def kernel_tiles(patch: torch.Tensor, irrep: Irrep) -> np.ndarray:
    """Shaped (row, flip, rotation, y, x): the copies of the patch, then a row for each column of β_k."""
    group = irrep.group
    copies = torch.cat([rotate(patch, group.degrees(element), bool(element.mirror)) for element in group.elements])
    copies = copies * disk(SIDE, SIDE)
    beta = bases.columns(bases.Basis("paper", 1), irrep)[:, :, 0]  # (element, component)
    factors = np.vstack([np.ones(group.order), beta.T])
    tiles = factors[:, :, None, None] * copies[:, 0].numpy()
    return tiles.reshape(len(factors), group.rotations, -1, SIDE, SIDE).swapaxes(1, 2)


def _draw_box(axes: Axes, top: float, width: float, height: float, title: str) -> None:
    left = 0.03
    frame = FancyBboxPatch((left, top), width, height, boxstyle="round,pad=0,rounding_size=0.15", fill=False, ec="0.45")
    axes.add_patch(frame)
    axes.text(left + 0.2, top + 0.36, title, fontsize=12.5, va="center")


def _panel_captions(irrep: Irrep, flipped: bool) -> tuple[str, str]:
    """The captions above the copies and above the kernel, in the paper's notation."""
    rotations = irrep.group.rotations
    if flipped:
        sign = "-" if irrep.j else ""
        copies = r"reflected copies  $\overline{\mathsf{K}}$"
        kernel = rf"${sign}\mathrm{{diag}}(\overline{{\mathsf{{K}}}})\,\beta_{{{irrep.k}}}$"
        remark = f"  (with it, the $D_{{{rotations}}}$ kernel)"
    else:
        copies = r"rotated copies  $\mathsf{K}$"
        kernel = rf"$\mathrm{{diag}}(\mathsf{{K}})\,\beta_{{{irrep.k}}}$"
        remark = f"  (the $C_{{{rotations}}}$ kernel)"
    if rotations >= _MIN_PANEL_WIDTH:
        kernel += remark
    return copies, kernel


def _draw_panel(axes: Axes, tiles: np.ndarray, left: float, row_tops: list[float], captions: tuple[str, str]) -> None:
    """The rotated or the flipped half of the figure. `tiles` is shaped (row, rotation, y, x)."""
    rotations = tiles.shape[1]
    centre = left + rotations / 2
    axes.text(centre, 0.88, captions[0], ha="center", va="center", fontsize=11.5)
    axes.text(centre, 3.68, captions[1], ha="center", va="center", fontsize=11.5)
    inside = disk(SIDE, SIDE).numpy()
    for step in range(rotations):
        x = left + step
        axes.text(x + 0.5, 1.3, f"{360 * step / rotations:.4g}°", ha="center", va="center", size=8.5, color="0.3")
        for top, tile in zip(row_tops, tiles[:, step], strict=True):
            extent = (x + 0.03, x + 0.97, top + 0.97, top + 0.03)
            axes.imshow(np.where(inside, tile, np.nan), SIGNED, vmin=-1, vmax=1, extent=extent)


def draw_construction(irrep: Irrep, patch: torch.Tensor, path: Path) -> None:
    """Save the figure: above, the trivial → regular kernel of `patch`, and below, the `irrep` → regular one."""
    tiles = kernel_tiles(patch, irrep)
    panels = tiles.shape[1]
    panel_pitch = max(irrep.group.rotations, _MIN_PANEL_WIDTH) + _PANEL_GAP
    kernel_tops = [_KERNELS_TOP + row for row in range(irrep.size)]
    width = _LEFT_MARGIN + panels * panel_pitch
    full_width = width + _COLOUR_BAR_WIDTH
    height = kernel_tops[-1] + 1.2
    figure = Figure((_INCHES_PER_TILE * full_width, _INCHES_PER_TILE * height))
    axes = figure.add_axes((0, 0, width / full_width, 1))

    for panel in range(panels):
        left = _LEFT_MARGIN + panel * panel_pitch
        captions = _panel_captions(irrep, flipped=panel == 1)
        _draw_panel(axes, tiles[:, panel], left, [_COPIES_TOP, *kernel_tops], captions)
    frequency = "" if irrep.k == 1 else str(irrep.k)
    for top, wave in zip(kernel_tops, ("cos", "sin"), strict=False):
        axes.text(0.52, top + 0.5, rf"$\{wave}\,{frequency}\theta$", ha="center", va="center")
    _draw_box(axes, 0.03, width - 0.1, 2.6, "trivial → regular")
    _draw_box(axes, 2.8, width - 0.1, height - 2.85, f"irrep (j = {irrep.j}, k = {irrep.k}) → regular")
    axes.set(xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
    draw_colour_bar(figure.add_axes(((width + 0.15) / full_width, 0.2, 0.2 / full_width, 0.6)))
    save(figure, path, math=True)
