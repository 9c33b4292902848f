"""Masks laid over their images."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from PIL import Image

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.batches.loaded import Split
from filtra_cli.data.masks.values import IGNORED
from filtra_cli.data.masks.writing import write_png
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.drawing.canvas import caption, draw_tiles
from filtra_cli.drawing.display import Display
from filtra_cli.inference.segmenting import segment
from filtra_cli.models.network import Network

_MOST_SIDE, _STRIP = 4096, 128  # of an overlay, and of the rows drawn at once
_SHEET_IMAGES, SHEET_SIDE = 6, 320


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


def draw_overlay(scaled: Scaled, classes: np.ndarray, path: Path) -> None:
    """A very large picture is shown by every second or third pixel."""
    (height, width), spec = scaled.shape, scaled.spec
    step, sample = -(-max(height, width) // _MOST_SIDE), slice(None, None, max(1, max(height, width) // 256))
    display, classes = Display([scaled.window(sample, sample)], spec), classes[::step, ::step]
    result = np.empty((*classes.shape, 3), np.uint8)
    for start in range(0, len(classes), _STRIP):
        first, last = max(0, start - 1), start + _STRIP + 1  # an outline depends on the rows beside it
        rgb = display.rgb(scaled.window(slice(first * step, last * step, step), slice(None, None, step)))
        result[start : start + _STRIP] = np.rint(255 * laid_over(rgb, classes[first:last], spec))[start - first :][
            :_STRIP
        ]
    write_png(path, Image.fromarray(result))


def middle(shape: tuple[int, ...], side: int = SHEET_SIDE) -> tuple[slice, ...]:
    return tuple(slice(max(0, (length - side) // 2), max(0, (length - side) // 2) + side) for length in shape)


def draw_predictions(network: Network, split: Split, records: np.ndarray, path: Path) -> None:
    """Test images from the best to the worst, each with its true and its predicted mask."""
    spec, errors = network.spec, 1 - np.trace(records, 0, 1, 2) / np.maximum(1, records.sum((1, 2)))
    ranks = np.unique(np.linspace(0, len(split) - 1, _SHEET_IMAGES).round().astype(int))
    columns = []
    for position in np.argsort(errors, kind="stable")[ranks].tolist():
        scene = split.scenes[position]
        window = middle(scene.shape)
        rgb, masks = visible(scene.window(*window), spec), (scene.classes(*window), segment(network, scene)[window])
        titles = "truth", f"prediction, {100 * errors[position]:.1f}% of pixels wrong"
        overlays = [(laid_over(rgb, mask, spec), title) for mask, title in zip(masks, titles, strict=True)]
        columns.append([(rgb, "image, {}×{}".format(*scene.shape)), *overlays])
    title = f"Test images from best to worst; of larger ones, the middle {SHEET_SIDE} pixels"
    draw_tiles(list(zip(*columns, strict=True)), title, path, 2.0, legend(spec))
