"""A class for each image, the same however it is turned."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.data.source import Labels
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.heads import invariant_head
from filtra_cli.nn import FieldType, Group
from filtra_cli.tasks.base import Figures, Task


class Classify(Task):
    labels = Labels.CLASSES
    output = "logits"

    def describe(self) -> str:
        classes = self.spec.classes
        return f"{len(classes)} classes: {', '.join(classes[:12])}{', ...' * (len(classes) > 12)}"

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        return invariant_head(make, source, len(self.spec.classes))

    def out_type(self, group: Group) -> FieldType:
        return FieldType.trivial(group, len(self.spec.classes))

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return F.cross_entropy(outputs, targets, reduction="none", label_smoothing=self.config.train.label_smoothing)

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.stack([targets, outputs.argmax(1)], 1)

    def figures(self, records: np.ndarray) -> Figures:
        true, predicted = records.T
        return {"accuracy": 100 * int((true == predicted).sum()) / len(records)}

    def badness(self, figures: Figures) -> float:
        return -figures["accuracy"]

    def confusion(self, records: np.ndarray) -> np.ndarray:
        count = len(self.spec.classes)
        return np.bincount(records[:, 0] * count + records[:, 1], minlength=count**2).reshape(count, count)

    def answers(self, outputs: Tensor) -> list[dict[str, Any]]:
        chances, numbers = (values.tolist() for values in outputs.softmax(1).max(1))
        return [{"label": self.spec.classes[n], "probability": p} for n, p in zip(numbers, chances, strict=True)]
