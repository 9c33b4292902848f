"""Figures of objects: the labels for `inspect`, and the mistakes for `eval`."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.colors import to_rgb

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.cache.scenes import LabelledScene
from filtra_cli.data.discovery.scenes import SceneSource
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.plots.canvas import Tile, caption, draw_tiles
from filtra_cli.plots.overlays import SHEET_SIDE, middle, visible
from filtra_cli.tasks.info import Metrics
from filtra_cli.tasks.objects import outlines
from filtra_cli.tasks.objects.decoding import Detections
from filtra_cli.tasks.objects.matching import Matches, match_codes
from filtra_cli.tasks.objects.pixel_codes import ANGLE_COLUMN, ids_of
from filtra_cli.tasks.shared.overviews import overviews
from filtra_cli.tasks.shared.windows import densest_window

MISTAKE_IMAGES = 6
_LABEL_COLUMNS = 4
_MAX_NAME_LENGTH = 24
COLOURS = {"matched": "#19d24b", "missed": "#ffd400", "false": "#ff2d2d", "merged": "#ff4df0", "split": "#00b7ff"}
# An object's outcome is an index into `_PALETTE`.
_PALETTE = np.array([*map(to_rgb, COLOURS.values()), (0.6, 0.6, 0.6)])
_MATCHED, _MISSED, _FALSE, _MERGED, _SPLIT, _UNSCORED = range(len(_PALETTE))


def draw_labels(
    examples: Iterable[tuple[Scaled, np.ndarray, np.ndarray]],
    source: SceneSource,
    spec: DataSpec,
    period: int,
    path: Path,
) -> None:
    """Each example is an image, its label image and its table of objects. They are drawn with outlines and arrows."""
    side = SHEET_SIDE * spec.objects.shrink
    tiles = []
    for scaled, ids, table in examples:
        angles, classes = table.T
        window = middle(scaled.shape, side)
        rgb = visible(scaled.window(*window), spec)
        drawn = outlines.outlined(rgb, ids[window], outlines.colours(classes, spec), angles, period)
        name = caption(Path(scaled.image.name).name, _MAX_NAME_LENGTH)
        tiles.append(Tile(drawn, f"{name}: {len(table) - 1:,}"))
    rows = [tiles[start : start + _LABEL_COLUMNS] for start in range(0, len(tiles), _LABEL_COLUMNS)]
    total = len(source.everything())
    title = f"{len(tiles)} of {total:,} images, with their counts; of larger ones, the middle {side} pixels"
    draw_tiles(rows, title, path, 3.0, outlines.legend(spec), overviews(source, spec))


def draw_mistakes(
    examples: Iterable[tuple[LabelledScene, Detections]], metrics: Metrics, spec: DataSpec, period: int, path: Path
) -> None:
    """Each scene's true objects above its predicted ones, coloured by outcome. `metrics` gives the legend's totals."""
    columns = [mistake_tiles(scene, detections, spec, period) for scene, detections in examples]
    rows = list(zip(*columns, strict=True))
    legend = {f"{name}: {metrics[name]:,}": colour for name, colour in COLOURS.items()}
    draw_tiles(rows, "Test images from best to worst, and the totals of all test images", path, 2.4, legend)


def mistake_tiles(scene: LabelledScene, detections: Detections, spec: DataSpec, period: int) -> list[Tile]:
    """The true and the predicted objects; of a large image, in the part with the most mistakes."""
    assert scene.table is not None
    truth = ids_of(scene.classes())
    matches = match_codes(scene.classes(), detections.ids, spec.objects)
    true_outcomes, predicted_outcomes = _outcomes(matches, truth, len(scene.table), detections)
    wrong = _mistaken_pixels(truth, true_outcomes) | _mistaken_pixels(detections.ids, predicted_outcomes)
    window = densest_window(wrong, SHEET_SIDE * spec.objects.shrink)

    rgb = visible(scene.window(*window), spec)
    true = outlines.outlined(rgb, truth[window], _PALETTE[true_outcomes], scene.table[:, ANGLE_COLUMN], period)
    predicted = outlines.outlined(rgb, detections.ids[window], _PALETTE[predicted_outcomes], detections.angles, period)
    true_count, predicted_count = matches.counts
    return [Tile(true, f"{true_count:,} true"), Tile(predicted, f"{predicted_count:,} predicted")]


def _outcomes(
    matches: Matches, truth: np.ndarray, true_ids: int, detections: Detections
) -> tuple[np.ndarray, np.ndarray]:
    """The outcome of each true id, and of each predicted one. The parts of a merge or a split have its outcome."""
    true = np.full(true_ids, _UNSCORED)
    under_merged = np.isin(detections.ids, matches.merged) & (truth > 0)
    true[truth[under_merged]] = _MERGED
    true[matches.true] = _MATCHED
    true[matches.missed] = _MISSED
    true[matches.split] = _SPLIT

    predicted = np.full(len(detections.angles), _UNSCORED)
    over_split = np.isin(truth, matches.split)
    predicted[detections.ids[over_split]] = _SPLIT
    predicted[matches.predicted] = _MATCHED
    predicted[matches.false] = _FALSE
    predicted[matches.merged] = _MERGED
    return true, predicted


def _mistaken_pixels(ids: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    is_mistake = ~np.isin(outcomes, [_MATCHED, _UNSCORED])
    return is_mistake[ids] & (ids > 0)
