"""The predicted numbers against the true ones."""

from pathlib import Path

from filtra_cli.plots.scores import draw_predicted
from filtra_cli.tasks.base import Score


def draw_scatter(score: Score, path: Path) -> None:
    title = f"{score.samples:,} test images\nmean absolute error {score.metrics['mae']:.4g}"
    if score.metrics["r2"] is not None:
        title += f", R² {score.metrics['r2']:.2f}"
    true, predicted = score.records.T
    draw_predicted(true, predicted, title, path)
