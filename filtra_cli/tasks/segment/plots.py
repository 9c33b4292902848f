"""Masks drawn over their images: the labels for `inspect`, and the predictions for `eval`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from filtra_cli.config.datasets import IGNORED, DataSpec
from filtra_cli.data.cache.scenes import LabelledScene, Scenes
from filtra_cli.data.discovery.scenes import SceneSource
from filtra_cli.models.network import Network
from filtra_cli.plots import overlays
from filtra_cli.plots.canvas import Tile, caption, draw_tiles
from filtra_cli.tasks.segment.metrics import pixel_error_rates
from filtra_cli.tasks.shared.overviews import overviews
from filtra_cli.tasks.shared.ranking import best_to_worst
from filtra_cli.tasks.shared.windows import densest_window
from filtra_cli.tasks.tiles import run_tiles

_COLUMNS = 6
_TILE_INCHES = 2.0


def draw_labels(source: SceneSource, keys: list[str], spec: DataSpec, path: Path) -> None:
    """Each of these images at its own resolution, above its mask as that was understood."""
    assert spec.masks is not None
    image_tiles = []
    mask_tiles = []
    for scaled, mask in source.pairs(keys, spec):
        window = overlays.middle(scaled.shape)
        rgb = overlays.visible(scaled.window(*window), spec)
        with_mask = overlays.laid_over(rgb, mask.classes(spec.masks)[window], spec)
        image_tiles.append(Tile(rgb, caption(Path(scaled.image.name).name)))
        mask_tiles.append(Tile(with_mask, caption(Path(mask.name).name)))
    rows = []
    for start in range(0, len(image_tiles), _COLUMNS):
        rows.append(image_tiles[start : start + _COLUMNS])
        rows.append(mask_tiles[start : start + _COLUMNS])
    title = f"{len(image_tiles)} of {len(source.everything()):,} images and masks; {overlays.MIDDLES}"
    draw_tiles(rows, title, path, _TILE_INCHES, overlays.legend(spec), overviews(source, spec))


def draw_predictions(network: Network, scenes: Scenes, records: np.ndarray, spec: DataSpec, path: Path) -> None:
    """Test images from the best to the worst, each above its true and its predicted mask."""
    errors = pixel_error_rates(records)
    image_tiles = []
    true_tiles = []
    predicted_tiles = []
    for position in best_to_worst(errors, _COLUMNS):
        scene = scenes[position]
        height, width = scene.shape
        window = overlays.middle(scene.shape)
        rgb = overlays.visible(scene.window(*window), spec)
        true = overlays.laid_over(rgb, scene.classes(*window), spec)
        predicted = overlays.laid_over(rgb, _predicted_classes(network, scene)[window], spec)
        image_tiles.append(Tile(rgb, f"image, {height}×{width}"))
        true_tiles.append(Tile(true, "truth"))
        predicted_tiles.append(Tile(predicted, f"prediction, {100 * errors[position]:.1f}% of pixels wrong"))
    title = f"Test images from best to worst; {overlays.MIDDLES}"
    draw_tiles([image_tiles, true_tiles, predicted_tiles], title, path, _TILE_INCHES, overlays.legend(spec))


def mistake_tiles(network: Network, scene: LabelledScene) -> tuple[list[Tile], Mapping[str, Any]]:
    """The true mask and the predicted one; of a large image, around its mistakes. Also their legend."""
    spec = network.spec
    true = scene.classes()
    predicted = _predicted_classes(network, scene)
    window = densest_window((true != predicted) & (true != IGNORED), overlays.SHEET_SIDE)
    rgb = overlays.visible(scene.window(*window), spec)
    tiles = [
        Tile(overlays.laid_over(rgb, true[window], spec), "truth"),
        Tile(overlays.laid_over(rgb, predicted[window], spec), "answer"),
    ]
    return tiles, overlays.legend(spec)


def _predicted_classes(network: Network, scene: LabelledScene) -> np.ndarray:
    classes = np.empty(scene.shape, np.uint8)
    for rows, cols, logits in run_tiles(network, scene, scene.scale):
        classes[rows, cols] = np.asarray(logits[0]).argmax(0)
    return classes
