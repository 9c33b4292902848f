"""What all matplotlib figures share."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from filtra_cli import files
from filtra_cli.messages import inert

_SPLITS = {"train": "#19d24b", "val": "#ffd400", "test": "#ff2d2d"}
TRUE, GUESSED = "#ffd400", "#00b7ff"


def save(figure: Figure, path: Path) -> None:
    """Write PNG, SVG or PDF, by the path's ending."""
    with files.replacing(path) as staged, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a class name in a script that the font lacks
        figure.savefig(staged, format=path.suffix[1:].lower(), dpi=160, bbox_inches="tight", facecolor="white")


def caption(text: str, most: int = 32) -> str:
    """A user's text, shortened and fit for a font. Draw it with `parse_math=False`."""
    text = inert(text).replace("\n", " ").encode("utf-8", "replace").decode()
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"


class Tile(NamedTuple):
    """An RGB image under its caption. `arrows` and `guesses` point from its middle, in degrees from up."""

    image: np.ndarray
    text: str
    arrows: Sequence[float] = ()
    guesses: Sequence[float] = ()


class Overview(NamedTuple):
    """A small RGB image of an image of that `shape`, with each area's top, left, bottom and right, and its split."""

    image: np.ndarray
    shape: Sequence[int]
    areas: Sequence[tuple[Sequence[int], str]]
    text: str


def _draw_overview(axes: Axes, overview: Overview) -> None:
    axes.imshow(overview.image, extent=(0, overview.shape[1], overview.shape[0], 0))
    for split, colour in _SPLITS.items():
        boxes = [[(x, y), (r, y), (r, b), (x, b)] for (y, x, b, r), own in overview.areas if own == split]
        style = {"facecolor": (colour, 0.25), "edgecolor": colour, "linewidth": 0.8 * (len(overview.areas) < 400)}
        axes.add_collection(PolyCollection(boxes, label=split, **style))  # type: ignore[arg-type]
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
    axes.set_title(caption(overview.text, 48), fontsize=9, parse_math=False)
    axes.tick_params(labelsize=7)


def draw_arrow(axes: Axes, x: float, y: float, degrees: float, length: float, colour: str = TRUE) -> None:
    """On an image, from a point. A dark rim keeps it visible on any ground."""
    tip = x - length * np.sin(np.radians(degrees)), y - length * np.cos(np.radians(degrees))
    style = {"facecolor": colour, "edgecolor": "black", "linewidth": 0.4, "width": 1.6, "headwidth": 5, "headlength": 5}
    axes.annotate("", tip, (x, y), arrowprops=style, annotation_clip=False)


def draw_tiles(
    rows: Sequence[Sequence[Tile]],
    title: str,
    path: Path,
    side: float = 1.2,
    legend: Mapping[str, Any] | None = None,
    overviews: Sequence[Overview] = (),
) -> None:
    columns = max(map(len, rows))
    heights = [side * min(1, max(t.image.shape[0] / t.image.shape[1] for t in row)) + 0.3 for row in rows]
    heights += [5.0] * bool(overviews)
    figure = Figure((max(6, columns * side), sum(heights) + 0.4), layout="constrained")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    for place, overview in zip(grid[-1, :].subgridspec(1, len(overviews)), overviews, strict=True) if overviews else ():  # type: ignore[call-overload]
        _draw_overview(figure.add_subplot(place), overview)
    for row, tiles in enumerate(rows):
        for column, (image, text, arrows, guesses) in enumerate(tiles):
            axes = figure.add_subplot(grid[row, column])
            axes.imshow(image, interpolation="nearest" if max(image.shape) < 160 * side else "antialiased")
            height, width = image.shape[:2]
            for angles, share, colour in ((arrows, 0.45, TRUE), (guesses, 0.3, GUESSED)):
                for degrees in angles:
                    draw_arrow(axes, (width - 1) / 2, (height - 1) / 2, degrees, share * min(height, width), colour)
            axes.set_title(text, fontsize=3.5 + 2.5 * side, parse_math=False)
            axes.set_axis_off()
    figure.suptitle(title, fontsize=10, parse_math=False)
    if legend:
        patches = [Patch(color=colour, label=name) for name, colour in legend.items()]
        figure.legend(handles=patches, loc="outside lower center", ncols=10, fontsize=8, frameon=False)
    save(figure, path)
