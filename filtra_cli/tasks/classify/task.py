"""A class for each image, the same however it is turned."""

from typing import ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.config.datasets import PUBLIC
from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.data.splitting.splits import rare_classes
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.heads import invariant_head
from filtra_cli.nn import FieldType, Group
from filtra_cli.tasks.base import Metrics, Row
from filtra_cli.tasks.classify.labels import Classes
from filtra_cli.tasks.intervals import of_mean, wilson
from filtra_cli.tasks.per_image import ImageTask


class Classify(ImageTask):
    kind = Classes
    output = "logits"
    confuses = True
    by_class: ClassVar = {"recall": "recall %"}

    def describe(self) -> str:
        classes = self.spec.classes
        return f"{len(classes)} classes: {', '.join(classes[:12])}{', ...' * (len(classes) > 12)}"

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        return invariant_head(make, source, len(self.spec.classes))

    def out_type(self, group: Group) -> FieldType:
        return FieldType.trivial(group, len(self.spec.classes))

    def _balances(self, train: FittedSplit) -> bool:
        balance = self.config.train.balance
        own = self.config.data.name not in PUBLIC  # a public set is lopsided only under a --limit
        return balance == "always" or (balance == "auto" and own and bool(rare_classes(train.labels.tolist())))

    def epoch(self, split: FittedSplit, generator: np.random.RandomState) -> np.ndarray:
        """Balanced, an epoch is as long as ever, but each class has an equal part of it."""
        order = generator.permutation(len(split))
        if not self._balances(split):
            return order
        members = [order[split.labels[order] == label] for label in np.unique(split.labels)]
        drawn = np.concatenate([np.resize(rows, -(-len(split) // len(members))) for rows in members])
        return generator.permutation(drawn)[: len(split)]

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return F.cross_entropy(outputs, targets, reduction="none", label_smoothing=self.config.train.label_smoothing)

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.stack([targets, outputs.argmax(1)], 1)

    def metrics(self, records: np.ndarray) -> Metrics:
        true, predicted = records.T
        right, counts = np.bincount(true, true == predicted).tolist(), np.bincount(true).tolist()
        recall = {name: 100 * hits / n for name, hits, n in zip(self.spec.classes, right, counts, strict=False) if n}
        balanced = sum(recall.values()) / len(recall)
        sizes = {name: n for name, n in zip(self.spec.classes, counts, strict=False) if n}
        accuracy = 100 * sum(right) / len(records)
        return {"accuracy": accuracy, "balanced_accuracy": balanced, "recall": recall, "samples_by_class": sizes}

    def intervals(self, records: np.ndarray) -> Metrics:
        metrics = self.metrics(records)
        recall = {name: wilson(metrics["recall"][name], n) for name, n in metrics["samples_by_class"].items()}
        balanced = of_mean(list(metrics["recall"].values()), list(recall.values()))
        return {"accuracy": wilson(metrics["accuracy"], len(records)), "balanced_accuracy": balanced, "recall": recall}

    def selection_metric(self, metrics: Metrics, train: FittedSplit) -> float:
        return -metrics["balanced_accuracy" if self._balances(train) else "accuracy"]

    def confusion(self, records: np.ndarray) -> np.ndarray:
        count = len(self.spec.classes)
        return np.bincount(records[:, 0] * count + records[:, 1], minlength=count**2).reshape(count, count)

    def answers(self, outputs: Tensor) -> list[Row]:
        probabilities, numbers = (values.tolist() for values in outputs.softmax(1).max(1))
        return [{"label": self.spec.classes[n], "probability": p} for n, p in zip(numbers, probabilities, strict=True)]
