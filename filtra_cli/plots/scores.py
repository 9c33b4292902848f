"""Plots of a run's test scores."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.projections.polar import PolarAxes
from matplotlib.ticker import MaxNLocator

from filtra_cli.plots.canvas import caption, save

_GREEN = "#007d42"
_MIN_SCORE_RANGE = 0.5  # so that differences of rounding size are not drawn as large ones
_MAX_NAMED_CLASSES = 80  # beyond this, the names on the axes overlap
_MAX_COUNTED_CLASSES = 50  # beyond this, a count does not fit its cell
_DARK_CELL = 60  # percent; a darker cell needs white text


def draw_by_angle(values: Mapping[float, float], heading: str, unit: str, path: Path) -> None:
    """A polar plot of a score against the test images' rotation in degrees, which must include 0."""
    # The score at 0° is repeated at 360°, which closes the curve.
    angles = np.radians([*values, 360])
    scores = np.nan_to_num(np.array([*values.values(), values[0]], float))
    figure = Figure((5, 5))
    axes = figure.add_subplot(projection="polar")
    assert isinstance(axes, PolarAxes)
    axes.plot(angles, scores, marker="o", markersize=4, color=_GREEN)
    axes.set_theta_zero_location("N")
    margin = max(float(np.ptp(scores)), _MIN_SCORE_RANGE)
    best_possible = 100 if unit == "%" else np.inf
    axes.set_ylim(max(0, scores.min() - 4 * margin), min(best_possible, scores.max() + margin))
    axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.set_rlabel_position(202)  # between two spokes
    axes.set_title(f"{heading}, by the rotation of the image\nfrom {scores.min():.2f} to {scores.max():.2f}", pad=14)
    save(figure, path)


def draw_confusion(matrix: Sequence[Sequence[int]], classes: Sequence[str], counted: str, path: Path) -> None:
    """A confusion matrix with a row for each true class. `counted` says what it counts, such as `images`."""
    counts = np.array(matrix)
    percentages = 100 * counts / np.maximum(1, counts.sum(1, keepdims=True))
    inches = min(16, 2.5 + 0.38 * len(classes))
    figure = Figure((inches + 1, inches))
    axes = figure.add_subplot()
    heatmap = axes.imshow(percentages, cmap="Greens", vmin=0, vmax=100)
    figure.colorbar(heatmap, label="% of the true class", shrink=0.8)
    if len(classes) <= _MAX_NAMED_CLASSES:
        names = [caption(name) for name in classes]
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(len(names)), names)
    if len(classes) <= _MAX_COUNTED_CLASSES:
        for row, column in np.argwhere(counts):
            colour = "white" if percentages[row, column] > _DARK_CELL else "black"
            axes.text(column, row, counts[row, column], ha="center", va="center", fontsize=8, color=colour)
    axes.set(xlabel="predicted", ylabel="true", title=f"{counts.sum():,} test {counted}")
    save(figure, path)


def draw_predicted(true: np.ndarray, predicted: np.ndarray, title: str, path: Path) -> None:
    """A scatter plot of predicted against true values, over the line on which they are equal."""
    figure = Figure((5, 5))
    axes = figure.add_subplot()
    diagonal = [min(true.min(), predicted.min()), max(true.max(), predicted.max())]
    axes.plot(diagonal, diagonal, color="0.6", linewidth=1)
    opacity = float(np.clip(300 / len(true), 0.1, 0.7))  # the more points, the fainter, so that density shows
    axes.scatter(true, predicted, s=14, c=_GREEN, alpha=opacity, linewidths=0, zorder=3)
    axes.set(xlabel="true", ylabel="predicted", title=title, aspect="equal")
    save(figure, path)
