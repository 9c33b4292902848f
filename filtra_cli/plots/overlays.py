"""Masks laid over their images."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib import colormaps

from filtra_cli.config.datasets import IGNORED, DataSpec
from filtra_cli.plots.canvas import caption
from filtra_cli.plots.display import Display

SHEET_SIDE = 320  # pixels of each image on a contact sheet
MIDDLES = f"of larger ones, the middle {SHEET_SIDE} pixels"
_MAX_SIDE = 4096  # of an overlay, which is held in memory whole
_STRIP_ROWS = 128  # drawn at once, so that the floating-point copies stay small
_SAMPLE_SIDE = 256  # pixels along a side that choose a large image's contrast
_MAX_LEGEND_CLASSES = 20  # two rows of a legend
_TINT = np.float32(0.35)  # the opacity inside a region, through which the image still shows


def class_colours(spec: DataSpec) -> np.ndarray:
    """RGB from 0 to 1 for each mask value, shaped (256, 3): the masks' own colours if any, and grey for ignored."""
    palette = np.array(colormaps["tab10"].colors)  # type: ignore[attr-defined]
    colours = palette[np.arange(256) % len(palette)]
    if spec.masks is not None and spec.masks.colours:
        packed = np.array(spec.masks.colours)[:, None]  # 0xRRGGBB
        colours[: len(spec.classes)] = ((packed >> [16, 8, 0]) & 0xFF) / 255
    colours[IGNORED] = 0.5
    return colours.astype(np.float32)


def legend(spec: DataSpec) -> dict[str, np.ndarray]:
    """The colours of the first classes, by name. The background has none."""
    named_colours = zip(spec.classes[:_MAX_LEGEND_CLASSES], class_colours(spec), strict=False)
    return {caption(name): colour for name, colour in named_colours if name != "background"}


def visible(image: np.ndarray, spec: DataSpec) -> np.ndarray:
    """An image shaped (channel, y, x) as RGB from 0 to 1, with a contrast stretch of its own."""
    return Display([image], spec).rgb(image).astype(np.float32)


def _boundaries(classes: np.ndarray) -> np.ndarray:
    """A mask of the pixels that have another class above, below or beside them."""
    padded = np.pad(classes, 1, "edge")
    neighbours = (padded[2:, 1:-1], padded[:-2, 1:-1], padded[1:-1, 2:], padded[1:-1, :-2])
    return np.any([classes != neighbour for neighbour in neighbours], 0)


def laid_over(rgb: np.ndarray, classes: np.ndarray, spec: DataSpec) -> np.ndarray:
    """RGB from 0 to 1, in which each class but the background is tinted and outlined in its colour."""
    opacity = np.where(_boundaries(classes), np.float32(1), _TINT)
    if spec.classes[0] == "background":
        opacity[classes <= 0] = 0
    return rgb + (class_colours(spec)[classes] - rgb) * opacity[..., None]


def thinned(shape: tuple[int, ...]) -> tuple[slice, slice]:
    """The rows and columns to show of an image of this height and width: of a very large one, every n-th."""
    every_nth = slice(None, None, math.ceil(max(shape) / _MAX_SIDE))
    return every_nth, every_nth


def _to_8_bit(rgb: np.ndarray) -> np.ndarray:
    return np.rint(255 * rgb).astype(np.uint8)


def backdrop(window: Callable[[slice, slice], np.ndarray], shape: tuple[int, ...], spec: DataSpec) -> np.ndarray:
    """8-bit RGB of an image's `thinned` pixels. `window(rows, columns)` reads a part of the image."""
    sample = slice(None, None, max(1, max(shape) // _SAMPLE_SIDE))
    display = Display([window(sample, sample)], spec)
    _, columns = thinned(shape)
    strip_height = _STRIP_ROWS * columns.step
    strips = []
    for top in range(0, shape[0], strip_height):
        rows = slice(top, top + strip_height, columns.step)
        strips.append(_to_8_bit(display.rgb(window(rows, columns))))
    return np.concatenate(strips)


def overlay(rgb: np.ndarray, classes: np.ndarray, spec: DataSpec) -> np.ndarray:
    """As `laid_over`, for a large 8-bit image such as a `backdrop`."""
    result = np.empty_like(rgb)
    for top in range(0, len(classes), _STRIP_ROWS):
        # An outline depends on the rows above and below it, so the strip is drawn with one more on each side.
        rows = slice(max(0, top - 1), top + _STRIP_ROWS + 1)
        strip = laid_over(rgb[rows] / np.float32(255), classes[rows], spec)
        margin = top - rows.start
        result[top : top + _STRIP_ROWS] = _to_8_bit(strip[margin : margin + _STRIP_ROWS])
    return result


def middle(shape: tuple[int, ...], side: int = SHEET_SIDE) -> tuple[slice, ...]:
    """The slices of a centre crop of at most `side` pixels along each axis."""
    starts = [max(0, (length - side) // 2) for length in shape]
    return tuple(slice(start, start + side) for start in starts)
