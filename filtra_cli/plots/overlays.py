"""Masks laid over their images."""

from collections.abc import Callable

import numpy as np
from matplotlib import colormaps

from filtra_cli.config.datasets import IGNORED, DataSpec
from filtra_cli.plots.canvas import caption
from filtra_cli.plots.display import Display

_MOST_SIDE, _STRIP = 4096, 128  # of an overlay, and of the rows drawn at once
SHEET_SIDE = 320
MIDDLES = f"of larger ones, the middle {SHEET_SIDE} pixels"


def class_colours(spec: DataSpec) -> np.ndarray:
    """RGB from 0 to 1 for each class number: the masks' own colours if they have any, and grey for ignored pixels."""
    table = np.array(colormaps["tab10"].colors)[np.arange(256) % 10]  # type: ignore[attr-defined]
    if spec.masks is not None and spec.masks.colours:
        table[: len(spec.classes)] = (np.array(spec.masks.colours)[:, None] >> [16, 8, 0] & 255) / 255
    table[IGNORED] = 0.5
    return table.astype(np.float32)


def legend(spec: DataSpec) -> dict[str, np.ndarray]:
    colours = zip(spec.classes[:20], class_colours(spec), strict=False)
    return {caption(name): colour for name, colour in colours if name != "background"}


def visible(image: np.ndarray, spec: DataSpec) -> np.ndarray:
    return Display([image], spec).rgb(image).astype(np.float32)


def laid_over(rgb: np.ndarray, classes: np.ndarray, spec: DataSpec) -> np.ndarray:
    """Each class but the background is tinted, and outlined in its colour."""
    padded = np.pad(classes, 1, "edge")
    edge = np.any(
        [classes != side for side in (padded[2:, 1:-1], padded[:-2, 1:-1], padded[1:-1, 2:], padded[1:-1, :-2])], 0
    )
    share = np.where(edge, np.float32(1), np.float32(0.35)) * ((classes > 0) | (spec.classes[0] != "background"))
    return rgb + (class_colours(spec)[classes] - rgb) * share[..., None]


def thinned(shape: tuple[int, ...]) -> tuple[slice, slice]:
    """A very large image is shown by every second or third pixel."""
    return (slice(None, None, -(-max(shape) // _MOST_SIDE)),) * 2


def backdrop(window: Callable[[slice, slice], np.ndarray], shape: tuple[int, ...], spec: DataSpec) -> np.ndarray:
    """8-bit RGB of the image that `window` reads, `thinned`."""
    (_, across), sample = thinned(shape), slice(None, None, max(1, max(shape) // 256))
    display, rows = Display([window(sample, sample)], spec), _STRIP * across.step
    strips = (window(slice(start, start + rows, across.step), across) for start in range(0, shape[0], rows))
    return np.concatenate([np.rint(255 * display.rgb(strip)).astype(np.uint8) for strip in strips])


def overlay(rgb: np.ndarray, classes: np.ndarray, spec: DataSpec) -> np.ndarray:
    """The classes laid over a `backdrop`."""
    result = np.empty_like(rgb)
    for start in range(0, len(classes), _STRIP):
        rows = slice(max(0, start - 1), start + _STRIP + 1)  # an outline depends on the rows beside it
        drawn = laid_over(rgb[rows] / np.float32(255), classes[rows], spec)
        result[start : start + _STRIP] = np.rint(255 * drawn[start - rows.start :][:_STRIP])
    return result


def middle(shape: tuple[int, ...], side: int = SHEET_SIDE) -> tuple[slice, ...]:
    return tuple(slice(max(0, (length - side) // 2), max(0, (length - side) // 2) + side) for length in shape)
