"""Any number of classes for each image, the same however it is rotated or flipped."""

from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import ClassVar, final

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.messages import first_few
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.heads import invariant_head
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldType, Group
from filtra_cli.tasks.base import Score
from filtra_cli.tasks.info import Comparison, Metrics
from filtra_cli.tasks.labels import MAX_CLASSES_NAMED
from filtra_cli.tasks.multilabel.labels import LabelSets
from filtra_cli.tasks.multilabel.metrics import multilabel_metrics
from filtra_cli.tasks.multilabel.predicting import LabelSetPredictor
from filtra_cli.tasks.multilabel.thresholds import best_threshold, thresholds_of
from filtra_cli.tasks.per_image import ImageTask


@final
class Multilabel(ImageTask):
    labels_type = LabelSets
    predictor_type = LabelSetPredictor
    output = "logits"
    by_class: ClassVar = {"ap_by_class": "AP %", "f1_by_class": "F1 %", "thresholds": "threshold"}
    plot_file = "precision-recall.png"

    def describe(self) -> str:
        return f"any of {len(self.spec.classes)} labels: {first_few(self.spec.classes, MAX_CLASSES_NAMED)}"

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        return invariant_head(make, source, len(self.spec.classes))

    def out_type(self, group: Group) -> FieldType:
        return FieldType.trivial(group, len(self.spec.classes))

    def dummy_split(self, images: np.ndarray) -> FittedSplit:
        split = super().dummy_split(images)
        one_hot = np.eye(len(self.spec.classes), dtype=bool)[split.labels]
        return replace(split, labels=one_hot)

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        smoothed = targets + self.config.train.label_smoothing * (0.5 - targets)
        return F.binary_cross_entropy_with_logits(outputs, smoothed, reduction="none").mean(1)

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.stack([targets.double(), outputs.double().sigmoid()], 2)

    def compare(self, outputs: Tensor, targets: Tensor) -> list[Comparison]:
        thresholds = thresholds_of(self.spec)
        comparisons = []
        for record in self.records(outputs, targets).numpy():
            true, probabilities = record.T
            truth = "; ".join(compress(self.spec.classes, true))
            answer = "; ".join(compress(self.spec.classes, probabilities >= thresholds))
            comparisons.append(Comparison(truth, answer, {}, truth != answer))
        return comparisons

    def metrics(self, records: np.ndarray) -> Metrics:
        return multilabel_metrics(records, self.spec.classes, thresholds_of(self.spec))

    def selection_metric(self, metrics: Metrics, train: FittedSplit) -> float:
        return -metrics["mean_ap"]

    def tuned(self, records: np.ndarray) -> DataSpec:
        true, probabilities = records.T  # each is (class, image)
        return replace(self.spec, thresholds=tuple(map(best_threshold, true, probabilities)))

    def draw(self, network: Network, split: FittedSplit, score: Score, path: Path) -> None:
        from filtra_cli.tasks.multilabel.plots import draw_curves

        draw_curves(score, self.spec, path)
