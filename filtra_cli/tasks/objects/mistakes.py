"""The figure of missed, false, merged and split objects."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_rgb
from scipy import ndimage

from filtra_cli.config.datasets import DataSpec
from filtra_cli.plots.canvas import Tile, draw_tiles
from filtra_cli.plots.overlays import SHEET_SIDE, visible
from filtra_cli.tasks.objects.matching import match
from filtra_cli.tasks.objects.outlines import outlined

_COLOURS = {"matched": "#19d24b", "missed": "#ffd400", "false": "#ff2d2d", "merged": "#ff4df0", "split": "#00b7ff"}


class Case(NamedTuple):
    """An image, and its true and its predicted label image, with the angles of their objects."""

    window: Callable[[slice, slice], np.ndarray]
    ids: tuple[np.ndarray, np.ndarray]
    angles: tuple[np.ndarray, np.ndarray]


def _tiles(case: Case, spec: DataSpec, period: int) -> list[Tile]:
    """Of a large image, the part with the most mistakes. A merged object's parts are marked too, and a split one's."""
    (truth, found), pairs, side = case.ids, match(*case.ids), SHEET_SIDE * spec.objects.shrink
    true_kinds, found_kinds = np.full(len(case.angles[0]), -1), np.full(len(case.angles[1]), -1)
    true_kinds[truth[np.isin(found, pairs.merged) & (truth > 0)]] = 3
    found_kinds[found[np.isin(truth, pairs.split)]] = 4
    true_kinds[pairs.true], true_kinds[pairs.missed], true_kinds[pairs.split] = 0, 1, 4
    found_kinds[pairs.found], found_kinds[pairs.false], found_kinds[pairs.merged] = 0, 2, 3
    wrong = ((true_kinds[truth] > 0) & (truth > 0)) | ((found_kinds[found] > 0) & (found > 0))
    density = ndimage.uniform_filter(wrong[::8, ::8].astype(np.float32), side // 8, mode="constant")
    starts = np.clip(8 * np.array(np.unravel_index(density.argmax(), density.shape)) - side // 2, 0, None)
    rows, cols = (
        slice(start, start + side) for start in np.minimum(starts, np.clip(np.array(truth.shape) - side, 0, None))
    )
    rgb, palette = visible(case.window(rows, cols), spec), np.array([*map(to_rgb, _COLOURS.values()), (0.6,) * 3])
    return [
        Tile(outlined(rgb, ids[rows, cols], palette[kinds], angles, period), f"{count:,} {name}")
        for ids, kinds, angles, count, name in zip(
            case.ids, (true_kinds, found_kinds), case.angles, pairs.counts, ("true", "predicted"), strict=True
        )
    ]


def draw_mistakes(cases: Sequence[Case], totals: Mapping[str, Any], spec: DataSpec, period: int, path: Path) -> None:
    rows = list(zip(*(_tiles(case, spec, period) for case in cases), strict=True))
    legend = {f"{name}: {totals[name]:,}": colour for name, colour in _COLOURS.items()}
    draw_tiles(rows, "Test images from best to worst, and the totals of all test images", path, 2.4, legend)
