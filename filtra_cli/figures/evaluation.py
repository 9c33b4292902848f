"""The picture that goes with a test score, for the kinds of label that have one."""

from collections.abc import Callable
from pathlib import Path

from filtra_cli.data.batches.loaded import Split
from filtra_cli.data.sources.base import Labels
from filtra_cli.inference.scoring import Score
from filtra_cli.models.network import Network

Drawing = Callable[[Network, Split, Score, Path], None]


def _numbers(network: Network, split: Split, score: Score, path: Path) -> None:
    from filtra_cli.drawing.plots import draw_predicted

    mae, r2 = score.figures["mae"], score.figures["r2"]
    title = f"{score.samples:,} test images\nmean absolute error {mae:.4g}" + ("" if r2 is None else f", R² {r2:.2f}")
    draw_predicted(score.records[:, 0], score.records[:, 1], title, path)


def _masks(network: Network, split: Split, score: Score, path: Path) -> None:
    from filtra_cli.figures.masks import draw_predictions

    draw_predictions(network, split, score.records, path)


# Each imports matplotlib only if it is called.
PICTURES: dict[Labels, tuple[str, Drawing]] = {
    Labels.NUMBERS: ("predicted.png", _numbers),
    Labels.MASKS: ("masks.png", _masks),
}
