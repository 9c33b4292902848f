"""Test images with an arrow for the true angle, and one for the predicted angle."""

from pathlib import Path

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.plots.canvas import GUESSED, TRUE, Tile, draw_tiles
from filtra_cli.plots.display import Display
from filtra_cli.tasks.shared.angles import arrow_angles

_COLUMNS = 6
_TILE_INCHES = 1.6


def images_to_show(records: np.ndarray) -> np.ndarray:
    """The indices of two rows of images, evenly spaced from best to worst, and one more row of the very worst."""
    order = np.argsort(records[:, 0], kind="stable")
    evenly_spaced = np.linspace(0, len(order) - 1, 2 * _COLUMNS).round().astype(int)
    worst = np.arange(len(order))[-_COLUMNS - 1 :]  # the last one is among the evenly spaced too
    return order[np.union1d(evenly_spaced, worst)]


def draw_angles(
    images: list[np.ndarray], rows: np.ndarray, records: np.ndarray, spec: DataSpec, period: int, path: Path
) -> None:
    """`records` are those of all test images, and `images` are the ones at the indices `rows`."""
    display = Display(images, spec)
    tiles = [
        Tile(display.rgb(image), f"{error:.1f}° off", arrow_angles(true, period), arrow_angles(predicted, period))
        for image, (error, true, predicted) in zip(images, records[rows], strict=True)
    ]
    grid = [tiles[start : start + _COLUMNS] for start in range(0, len(tiles), _COLUMNS)]
    title = f"Test images from best to worst; the mean error of all {len(records):,} is {records[:, 0].mean():.2f}°"
    draw_tiles(grid, title, path, _TILE_INCHES, {"true": TRUE, "predicted": GUESSED})
