"""Plots of a run's test scores."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.projections.polar import PolarAxes
from matplotlib.ticker import MaxNLocator

from filtra_cli.plots.canvas import caption, save


def draw_by_angle(values: Mapping[float, float], heading: str, unit: str, path: Path) -> None:
    figure = Figure((5, 5))
    axes = figure.add_subplot(projection="polar")
    assert isinstance(axes, PolarAxes)
    turns, scores = np.radians([*values, 360]), np.nan_to_num(np.array([*values.values(), values[0]], float))
    axes.plot(turns, scores, marker="o", markersize=4, color="#007d42")
    axes.set_theta_zero_location("N")
    room = max(float(np.ptp(scores)), 0.5)
    axes.set_ylim(max(0, scores.min() - 4 * room), min(100 if unit == "%" else np.inf, scores.max() + room))
    axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.set_rlabel_position(202)
    name = heading + ","
    axes.set_title(f"{name} by the rotation of the image\nfrom {scores.min():.2f} to {scores.max():.2f}", pad=14)
    save(figure, path)


def draw_confusion(matrix: Sequence[Sequence[int]], classes: Sequence[str], counted: str, path: Path) -> None:
    counts, side = np.array(matrix), min(16, 2.5 + 0.38 * len(classes))
    shares = 100 * counts / np.maximum(1, counts.sum(1, keepdims=True))
    figure = Figure((side + 1, side))
    axes = figure.add_subplot()
    figure.colorbar(axes.imshow(shares, cmap="Greens", vmin=0, vmax=100), label="% of the true class", shrink=0.8)
    if len(classes) <= 80:
        names = [caption(name) for name in classes]
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor", parse_math=False)
        axes.set_yticks(range(len(names)), names, parse_math=False)
    if len(classes) <= 50:
        for row, column in np.argwhere(counts):
            ink = "white" if shares[row, column] > 60 else "black"
            axes.text(column, row, counts[row, column], ha="center", va="center", fontsize=8, color=ink)
    axes.set(xlabel="predicted", ylabel="true", title=f"{counts.sum():,} test {counted}")
    save(figure, path)


def draw_predicted(true: np.ndarray, predicted: np.ndarray, title: str, path: Path) -> None:
    figure = Figure((5, 5))
    axes = figure.add_subplot()
    ends = min(true.min(), predicted.min()), max(true.max(), predicted.max())
    axes.plot(ends, ends, color="0.6", linewidth=1)
    axes.scatter(true, predicted, 14, "#007d42", alpha=max(0.1, min(0.7, 300 / len(true))), linewidths=0, zorder=3)
    axes.set(xlabel="true", ylabel="predicted", title=title, aspect="equal")
    save(figure, path)
