"""What all matplotlib figures share: saving, captions, and grids of images."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.text import Text

from filtra_cli import files
from filtra_cli.messages import escape_controls

TRUE = "#ffd400"  # the colour of a label
GUESSED = "#00b7ff"  # the colour of a prediction
_SPLIT_COLOURS = {"train": "#19d24b", "val": "#ffd400", "test": "#ff2d2d"}
_DPI = 160
_MAX_OUTLINED_AREAS = 400  # from here on, the outlines would hide the scene
_LEGEND_COLUMNS = 10

# Lengths of arrows, as fractions of a tile's side. They differ, so that both show where they agree.
_TRUE_ARROW = 0.45
_PREDICTED_ARROW = 0.3

# Sizes in inches.
_CAPTION_HEIGHT = 0.3
_TITLE_HEIGHT = 0.4
_OVERVIEW_HEIGHT = 5.0
_MIN_WIDTH = 6  # room for the title


class Tile(NamedTuple):
    """An RGB image under its caption.

    `arrows` are true directions and `guesses` predicted ones, in degrees counter-clockwise from up.
    """

    image: np.ndarray
    text: str
    arrows: Sequence[float] = ()
    guesses: Sequence[float] = ()


class Overview(NamedTuple):
    """An RGB thumbnail of a scene whose height and width are `shape`.

    Each of `areas` is a box (top, left, bottom, right) in the scene's pixels, and the name of its split.
    """

    image: np.ndarray
    shape: Sequence[int]
    areas: Sequence[tuple[Sequence[int], str]]
    text: str


def save(figure: Figure, path: Path, math: bool = False) -> None:
    """Write PNG, SVG or PDF, by the path's suffix.

    All text is drawn as typed, whatever `$` and backslashes it holds. Only a figure that shows no user's text may ask
    for `math`.
    """
    for text in figure.findobj(Text):
        text.set_usetex(False)
        text.set_parse_math(math)
    with files.replacing(path) as staged, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a class name in a script that the font lacks
        figure.savefig(staged, format=path.suffix[1:].lower(), dpi=_DPI, bbox_inches="tight", facecolor="white")


def caption(text: str, most: int = 32) -> str:
    """A user's text as one printable line of at most `most` characters. A longer one loses its middle."""
    text = escape_controls(text).replace("\n", " ")
    text = text.encode("utf-8", "replace").decode()  # the name of a file may hold lone surrogates
    if len(text) <= most:
        return text
    half = most // 2
    return f"{text[: half - 1]}…{text[-half:]}"


def _draw_overview(axes: Axes, overview: Overview) -> None:
    axes.imshow(overview.image, extent=(0, overview.shape[1], overview.shape[0], 0))
    line_width = 0.8 if len(overview.areas) < _MAX_OUTLINED_AREAS else 0
    for split, colour in _SPLIT_COLOURS.items():
        rectangles = [
            [(left, top), (right, top), (right, bottom), (left, bottom)]
            for (top, left, bottom, right), area_split in overview.areas
            if area_split == split
        ]
        areas = PolyCollection(rectangles, label=split, facecolor=(colour, 0.25), edgecolor=colour, lw=line_width)
        axes.add_collection(areas)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
    axes.set_title(caption(overview.text, 48), fontsize=9)
    axes.tick_params(labelsize=7)


def _draw_arrow(axes: Axes, image: np.ndarray, degrees: float, relative_length: float, colour: str) -> None:
    """An arrow from the image's centre. A dark rim keeps it visible on any background."""
    height, width = image.shape[:2]
    length = relative_length * min(height, width)
    x = (width - 1) / 2
    y = (height - 1) / 2
    tip = (x - length * np.sin(np.radians(degrees)), y - length * np.cos(np.radians(degrees)))
    style = {"facecolor": colour, "edgecolor": "black", "linewidth": 0.4, "width": 1.6, "headwidth": 5, "headlength": 5}
    axes.annotate("", tip, (x, y), arrowprops=style, annotation_clip=False)


def _draw_tile(axes: Axes, tile: Tile, side: float) -> None:
    is_enlarged = max(tile.image.shape) < _DPI * side
    axes.imshow(tile.image, interpolation="nearest" if is_enlarged else "antialiased")
    for degrees in tile.arrows:
        _draw_arrow(axes, tile.image, degrees, _TRUE_ARROW, TRUE)
    for degrees in tile.guesses:
        _draw_arrow(axes, tile.image, degrees, _PREDICTED_ARROW, GUESSED)
    axes.set_title(tile.text, fontsize=3.5 + 2.5 * side)
    axes.set_axis_off()


def _draw_legend(figure: Figure, colours: Mapping[str, Any]) -> None:
    # The names are filled in afterwards, since matplotlib may leave out a label that starts with an underscore.
    patches = [Patch(color=colour, label="class") for colour in colours.values()]
    legend = figure.legend(handles=patches, loc="outside lower center", ncols=_LEGEND_COLUMNS, fontsize=8)
    legend.set_frame_on(False)
    for text, name in zip(legend.get_texts(), colours, strict=True):
        text.set_text(name)


def _row_height(tiles: Sequence[Tile], side: float) -> float:
    """In inches. A row of wide images needs less than `side`."""
    aspect = max(tile.image.shape[0] / tile.image.shape[1] for tile in tiles)
    return side * min(1, aspect) + _CAPTION_HEIGHT


def draw_tiles(
    rows: Sequence[Sequence[Tile]],
    title: str,
    path: Path,
    side: float = 1.2,
    legend: Mapping[str, Any] | None = None,
    overviews: Sequence[Overview] = (),
) -> None:
    """Save a grid of images, each `side` inches wide. Below it go `overviews`, and a `legend` of names and colours."""
    columns = max(len(tiles) for tiles in rows)
    heights = [_row_height(tiles, side) for tiles in rows]
    if overviews:
        heights.append(_OVERVIEW_HEIGHT)
    figure = Figure((max(_MIN_WIDTH, columns * side), sum(heights) + _TITLE_HEIGHT), layout="constrained")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    if overviews:
        last_row = grid[-1, :].subgridspec(1, len(overviews))
        for column, overview in enumerate(overviews):
            _draw_overview(figure.add_subplot(last_row[0, column]), overview)
    for row, tiles in enumerate(rows):
        for column, tile in enumerate(tiles):
            _draw_tile(figure.add_subplot(grid[row, column]), tile, side)
    figure.suptitle(title, fontsize=10)
    if legend:
        _draw_legend(figure, legend)
    save(figure, path)
