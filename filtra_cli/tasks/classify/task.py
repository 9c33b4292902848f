"""A class for each image, the same however it is rotated or flipped."""

import math
from pathlib import Path
from typing import ClassVar, final

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.config.datasets import PUBLIC
from filtra_cli.config.schema import Config
from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.data.splitting.splits import rare_classes
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.heads import invariant_head
from filtra_cli.nn import FieldType, Group
from filtra_cli.tasks.base import ChanceLevel
from filtra_cli.tasks.classify.labels import Classes
from filtra_cli.tasks.classify.metrics import PROBABILITY_UNITS, accuracy_intervals, accuracy_metrics, confusion_matrix
from filtra_cli.tasks.classify.predicting import ClassPredictor
from filtra_cli.tasks.info import Comparison, Metrics
from filtra_cli.tasks.labels import MAX_CLASSES_NAMED
from filtra_cli.tasks.per_image import ImageTask


def _causes_of_chance(config: Config) -> str:
    group = config.model.group
    sentences = []
    remedies = []
    if group.startswith("d"):
        remedies.append(f"--set model.group=c{group[1:]}")
    if config.augment.mirror:
        remedies.append("--set augment.mirror=off")
    if remedies:
        sentences.append(
            "This run treats an image and its mirror image alike. If a flip changes the class, as it does for "
            f"left- and right-handed things, train with {' '.join(remedies)}."
        )
    if config.augment.rotate or config.augment.quarter_turns or group[1:] != "1":
        sentences.append("Classes that differ only by a rotation cannot be told apart: that is --task direction.")
    sentences.append("Otherwise check the labels, with `filtra inspect`.")
    return " ".join(sentences)


@final
class Classify(ImageTask):
    labels_type = Classes
    predictor_type = ClassPredictor
    output = "logits"
    has_confusion_matrix = True
    has_calibration = True
    by_class: ClassVar = {"precision_by_class": "precision %", "recall": "recall %"}

    def describe(self) -> str:
        classes = self.spec.classes
        names = ", ".join(classes[:MAX_CLASSES_NAMED])
        if len(classes) > MAX_CLASSES_NAMED:
            names += ", ..."
        return f"{len(classes)} classes: {names}"

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        return invariant_head(make, source, len(self.spec.classes))

    def out_type(self, group: Group) -> FieldType:
        return FieldType.trivial(group, len(self.spec.classes))

    def chance_level(self) -> ChanceLevel:
        """Guessing has the same balanced accuracy, however unequal the classes are."""
        return ChanceLevel(
            "balanced_accuracy",
            "a balanced accuracy",
            "%",
            guessing=lambda metrics: 100 / len(metrics["recall"]),
            perfect=100,
            likely_causes=_causes_of_chance(self.config),
        )

    def _balances_classes(self, train: FittedSplit) -> bool:
        balance = self.config.train.balance
        if balance != "auto":
            return balance == "always"
        if self.config.data.name in PUBLIC:  # these are imbalanced only under a --limit
            return False
        return bool(rare_classes(train.labels.tolist()))

    def epoch(self, split: FittedSplit, generator: np.random.RandomState) -> np.ndarray:
        """A balanced epoch has the usual length. It repeats the images of small classes, and samples large ones."""
        order = generator.permutation(len(split))
        if not self._balances_classes(split):
            return order
        rows_by_class = [order[split.labels[order] == label] for label in np.unique(split.labels)]
        per_class = math.ceil(len(split) / len(rows_by_class))
        balanced = np.concatenate([np.resize(rows, per_class) for rows in rows_by_class])
        return generator.permutation(balanced)[: len(split)]

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return F.cross_entropy(outputs, targets, reduction="none", label_smoothing=self.config.train.label_smoothing)

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        probabilities = outputs.double().softmax(1).amax(1)
        probability_units = (probabilities * PROBABILITY_UNITS).round().long()
        return torch.stack([targets, outputs.argmax(1), probability_units], 1)

    def compare(self, outputs: Tensor, targets: Tensor) -> list[Comparison]:
        classes = self.spec.classes
        return [
            Comparison(classes[true], classes[predicted], {"probability": units / PROBABILITY_UNITS}, true != predicted)
            for true, predicted, units in self.records(outputs, targets).tolist()
        ]

    def draw_calibration(self, records: np.ndarray, path: Path) -> None:
        from filtra_cli.tasks.classify.plots import draw_reliability

        draw_reliability(records, path)

    def metrics(self, records: np.ndarray) -> Metrics:
        return accuracy_metrics(records, self.spec.classes)

    def intervals(self, records: np.ndarray, groups: np.ndarray | None = None) -> Metrics:
        return accuracy_intervals(records, self.spec.classes, groups)

    def selection_metric(self, metrics: Metrics, train: FittedSplit) -> float:
        key = "balanced_accuracy" if self._balances_classes(train) else "accuracy"
        return -metrics[key]

    def confusion(self, records: np.ndarray) -> np.ndarray:
        return confusion_matrix(records, len(self.spec.classes))
