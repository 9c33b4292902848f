"""The precision-recall curve of each class."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from filtra_cli.config.datasets import DataSpec
from filtra_cli.plots.canvas import caption, save
from filtra_cli.tasks.base import Score
from filtra_cli.tasks.multilabel.metrics import PrecisionRecall, precision_recall
from filtra_cli.tasks.multilabel.thresholds import thresholds_of

_MAX_CURVES = 30
_MAX_COLUMNS = 6
_MAX_NAME_LENGTH = 20


def draw_curves(score: Score, spec: DataSpec, path: Path) -> None:
    """A panel for each class that a test image has, the worst first."""
    true, probabilities = score.records.T
    thresholds = thresholds_of(spec)
    average_precisions = list(score.metrics["ap_by_class"].values())
    present = [index for index, value in enumerate(average_precisions) if value is not None]
    worst_first = sorted(present, key=lambda index: average_precisions[index])[:_MAX_CURVES]

    panels = max(1, len(worst_first))
    rows = math.ceil(panels / _MAX_COLUMNS)
    columns = min(panels, _MAX_COLUMNS)
    figure = Figure(figsize=(max(5, 1.8 * columns), 1.9 * rows + 0.7), layout="constrained")
    for panel, index in enumerate(worst_first, 1):
        axes = figure.add_subplot(rows, columns, panel, xlim=(0, 1.04), ylim=(0, 1.04))
        _draw_curve(axes, precision_recall(true[index], probabilities[index]), thresholds[index])
        name = caption(spec.classes[index], _MAX_NAME_LENGTH)
        title = f"{name}\nAP {average_precisions[index]:.1f}, {true[index].sum():,.0f} images"
        axes.set_title(title, fontsize=8, parse_math=False)
    figure.supxlabel("recall; the dot is the threshold", fontsize=9)
    figure.supylabel("precision", fontsize=9)
    save(figure, path)


def _draw_curve(axes: Axes, curve: PrecisionRecall, threshold: float) -> None:
    axes.step([0, *curve.recall], [curve.precision[0], *curve.precision], color="#007d42")
    at_threshold = np.flatnonzero(curve.thresholds >= threshold)[-1:]  # empty if no image reaches it
    axes.plot(curve.recall[at_threshold], curve.precision[at_threshold], "o", color="C1", markersize=4)
    axes.tick_params(labelsize=7)
