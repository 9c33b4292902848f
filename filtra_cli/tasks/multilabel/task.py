"""Any number of classes for each image, the same however it is turned."""

from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.messages import some
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.heads import invariant_head
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldType, Group
from filtra_cli.tasks.base import Metrics, Row, Score
from filtra_cli.tasks.multilabel.labels import LabelSets
from filtra_cli.tasks.per_image import ImageTask

_ENOUGH = 5  # validation images with a label, and without it, to choose its threshold on
_MOST_DRAWN = 30


def _curve(true: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each distinct probability, falling, with the precision and the recall if it were the threshold."""
    order = np.argsort(-probabilities)
    ends = np.flatnonzero(np.diff(probabilities[order], append=-1))
    hits = np.cumsum(true[order])[ends]
    return probabilities[order][ends], hits / (ends + 1), hits / hits[-1]


def average_precision(true: np.ndarray, probabilities: np.ndarray) -> float:
    _, precision, recall = _curve(true, probabilities)
    return float(100 * precision @ np.diff(recall, prepend=0))


def best_threshold(true: np.ndarray, probabilities: np.ndarray) -> float:
    """Of those with the best F1, the nearest to a half, well inside the gap between two images."""
    if not _ENOUGH <= true.sum() <= len(true) - _ENOUGH:
        return 0.5
    highs, precision, recall = _curve(true, probabilities)
    lows, f1 = np.append(highs[1:], 0), 2 * precision * recall / (precision + recall).clip(1e-12)
    margins = (highs - lows) / 4
    candidates = np.clip(0.5, lows + margins, highs - margins)[f1 >= f1.max() - 1e-12]
    return float(candidates[np.abs(candidates - 0.5).argmin()])


class Multilabel(ImageTask):
    kind = LabelSets
    output = "logits"
    by_class: ClassVar = {"ap_by_class": "AP %", "f1_by_class": "F1 %", "thresholds": "threshold"}
    plot_file = "precision-recall.png"

    @property
    def thresholds(self) -> np.ndarray:
        return np.array(self.spec.thresholds or [0.5] * len(self.spec.classes))

    def describe(self) -> str:
        return f"any of {len(self.spec.classes)} labels: {some(self.spec.classes, 12)}"

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        return invariant_head(make, source, len(self.spec.classes))

    def out_type(self, group: Group) -> FieldType:
        return FieldType.trivial(group, len(self.spec.classes))

    def stand_in(self, images: np.ndarray) -> FittedSplit:
        split = super().stand_in(images)
        return replace(split, labels=np.eye(len(self.spec.classes), dtype=bool)[split.labels])

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        smoothed = targets + self.config.train.label_smoothing * (0.5 - targets)
        return F.binary_cross_entropy_with_logits(outputs, smoothed, reduction="none").mean(1)

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """For each label, the truth and the probability."""
        return torch.stack([targets.double(), outputs.double().sigmoid()], 2)

    def metrics(self, records: np.ndarray) -> Metrics:
        """A label that no image has is null, and is not averaged."""
        names, (true, probabilities) = self.spec.classes, records.T
        counts, said = true.sum(1), probabilities >= self.thresholds[:, None]
        f1 = 200 * (true * said).sum(1) / (counts + said.sum(1)).clip(1)
        scored = np.flatnonzero(counts).tolist()
        aps = {names[n]: average_precision(true[n], probabilities[n]) for n in scored}
        f1s = {names[n]: float(f1[n]) for n in scored}
        return {
            "mean_ap": fmean(aps.values()) if scored else None,
            "f1": fmean(f1s.values()) if scored else None,
            "ap_by_class": dict.fromkeys(names) | aps,
            "f1_by_class": dict.fromkeys(names) | f1s,
            "thresholds": dict(zip(names, self.thresholds.tolist(), strict=True)),
            "samples_by_class": dict(zip(names, counts.astype(int).tolist(), strict=True)),
        }

    def selection_metric(self, metrics: Metrics, train: FittedSplit) -> float:
        return -metrics["mean_ap"]

    def tuned(self, records: np.ndarray) -> DataSpec:
        return replace(self.spec, thresholds=tuple(map(best_threshold, *records.T)))

    def draw(self, network: Network, split: FittedSplit, score: Score, path: Path) -> None:
        """The precision against the recall of each label, the worst first, with a dot at its threshold."""
        from matplotlib.figure import Figure

        from filtra_cli.plots.canvas import caption, save

        aps, (true, probabilities) = [*score.metrics["ap_by_class"].values()], score.records.T
        shown = sorted((n for n, ap in enumerate(aps) if ap is not None), key=aps.__getitem__)[:_MOST_DRAWN]
        rows, columns = max(1, -(-len(shown) // 6)), min(6, max(1, len(shown)))
        figure = Figure((max(5, 1.8 * columns), 1.9 * rows + 0.7), layout="constrained")
        for place, n in enumerate(shown, 1):
            axes = figure.add_subplot(rows, columns, place, xlim=(0, 1.04), ylim=(0, 1.04))
            levels, precision, recall = _curve(true[n], probabilities[n])
            axes.step([0, *recall], [precision[0], *precision], color="#007d42")
            at = np.flatnonzero(levels >= self.thresholds[n])[-1:]
            axes.plot(recall[at], precision[at], "o", color="C1", markersize=4)
            axes.set_title(
                f"{caption(self.spec.classes[n], 20)}\nAP {aps[n]:.1f}, {true[n].sum():,.0f} images",
                fontsize=8,
                parse_math=False,
            )
            axes.tick_params(labelsize=7)
        figure.supxlabel("recall; the dot is the threshold", fontsize=9)
        figure.supylabel("precision", fontsize=9)
        save(figure, path)

    def exported(self) -> dict[str, object]:
        return {"thresholds": self.thresholds.tolist()}

    def answers(self, outputs: Tensor) -> list[Row]:
        names, thresholds = self.spec.classes, self.thresholds
        return [
            {
                "labels": [names[n] for n in np.flatnonzero(probabilities >= thresholds)],
                "probabilities": dict(zip(names, probabilities.tolist(), strict=True)),
            }
            for probabilities in outputs.sigmoid().numpy()
        ]
