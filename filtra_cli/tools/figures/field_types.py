"""The paper's Figure 1: how a colour image and a gradient image transform under a quarter turn."""

from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from filtra_cli.nn import Element, FieldType
from filtra_cli.plots.canvas import save
from filtra_cli.symmetry.planar import rotate

_QUARTER_TURN = Element(0, 1)  # of C4
_ARROW_SPACING = 6  # pixels; it divides the patch's side, so that the arrows' grid is the same after the rotation
_MIN_ARROW = 0.15  # of the longest; shorter ones would be drawn as dots
_COLUMN_TITLES = ("the field  $f(x)$", "pixels moved  $f(g^{-1}x)$", r"channels mixed too  $\rho(g)\,f(g^{-1}x)$")


def gradient(image: Tensor) -> Tensor:
    """Central differences of a grey image (1, 1, y, x), as a vector field (1, 2, y, x) with x right and y up."""
    down, right = torch.gradient(image, dim=(2, 3))
    return torch.cat([right, -down], 1)


def rotation_steps(field: Tensor, field_type: FieldType) -> list[Tensor]:
    """A field of C4; the same with only its pixels rotated by a quarter turn; and with its channels mixed as well."""
    return [field, rotate(field, 90), field_type.transform(field, _QUARTER_TURN)]


def _draw_arrows(axes: Axes, grey: Tensor, vectors: Tensor) -> None:
    """The mean vector of each square of pixels, over a faint copy of the image."""
    axes.imshow(grey[0, 0], "gray_r", vmin=0, vmax=4)
    x_part, y_part = F.avg_pool2d(vectors, _ARROW_SPACING)[0].numpy()
    lengths = np.hypot(x_part, y_part)
    rows, columns = np.nonzero(lengths > _MIN_ARROW * lengths.max())
    centre = (_ARROW_SPACING - 1) / 2
    x = columns * _ARROW_SPACING + centre
    y = rows * _ARROW_SPACING + centre
    x_part = x_part[rows, columns]
    y_part = y_part[rows, columns]
    directions = np.arctan2(y_part, x_part)
    axes.quiver(x, y, x_part, y_part, directions, cmap="hsv", clim=(-np.pi, np.pi), width=0.009)


def draw_field_types(patch: Tensor, path: Path) -> None:
    """Save the figure for a grey `patch`, shaped (1, 1, y, x) with values from -1 to 1."""
    grey = patch.clamp(min=0)
    colours = torch.from_numpy(colormaps["viridis"](grey[0, 0].numpy())[..., :3]).permute(2, 0, 1)[None]
    colour_steps = rotation_steps(colours, FieldType.trivial("c4", 3))
    grey_steps = rotation_steps(grey, FieldType.trivial("c4"))
    gradient_steps = rotation_steps(gradient(grey), FieldType.vector("c4"))

    figure = Figure((9.6, 6.9), layout="constrained")
    top, bottom = figure.subplots(2, 3, subplot_kw={"xticks": [], "yticks": []})
    for column, title in enumerate(_COLUMN_TITLES):
        top[column].imshow(colour_steps[column][0].permute(1, 2, 0))
        top[column].set_title(title)
        _draw_arrows(bottom[column], grey_steps[column], gradient_steps[column])
    top[0].set_ylabel("colours: three scalars\n" + r"$\rho(g) = 1$")
    top[2].set_xlabel("the colours stay as they are")
    bottom[0].set_ylabel("gradient: a vector\n" + r"$\rho(g)$ rotates it")
    bottom[0].set_xlabel("an arrow's colour shows its direction")
    bottom[1].set_xlabel("the arrows no longer cross the edges")
    bottom[2].set_xlabel("the gradient of the rotated image")
    figure.suptitle("$g$ is a rotation by 90°")
    save(figure, path, math=True)
