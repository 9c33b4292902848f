"""The reliability diagram: how often the answers of each probability are right."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from filtra_cli.plots.canvas import save
from filtra_cli.tasks.classify.metrics import CALIBRATION_BINS, calibration_bins
from filtra_cli.tasks.intervals import wilson

_GREEN = "#007d42"


def draw_reliability(records: np.ndarray, path: Path) -> None:
    """Each bin's accuracy against its mean probability, above a histogram of the images."""
    bins = calibration_bins(records)
    confidence = 100 * bins.confidence
    accuracy = 100 * bins.accuracy
    lows, highs = np.transpose(list(map(wilson, accuracy, bins.counts)))

    figure = Figure((5, 6), layout="constrained")
    diagram, histogram = figure.subplots(2, sharex=True, height_ratios=(4, 1))
    diagram.plot([0, 100], [0, 100], color="0.6", linewidth=1, label="perfectly calibrated")
    diagram.vlines(confidence, lows, highs, color=_GREEN, alpha=0.4, label="95% interval")
    diagram.plot(confidence, accuracy, "o", color=_GREEN, label="a bin of answers")
    diagram.set(ylabel="answers that are right, %", xlim=(0, 102), ylim=(-2, 102))
    diagram.set_title(f"{len(records):,} test images\nexpected calibration error {bins.error:.2f}%")
    figure.legend(loc="outside lower center", ncols=3, fontsize=8, frameon=False)

    width = 100 / CALIBRATION_BINS
    histogram.bar(width * bins.indices, bins.counts, width, align="edge", color=_GREEN, edgecolor="white")
    histogram.set(xlabel="probability of the answer, %", ylabel="images")
    save(figure, path)
