"""A number for each image, in its own units, the same however the image is rotated or flipped."""

from pathlib import Path
from typing import final

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.heads import invariant_head
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldType, Group
from filtra_cli.tasks.base import Score
from filtra_cli.tasks.info import Comparison, Metrics
from filtra_cli.tasks.per_image import ImageTask
from filtra_cli.tasks.regress.labels import Numbers
from filtra_cli.tasks.regress.metrics import regression_metrics
from filtra_cli.tasks.regress.predicting import NumberPredictor


@final
class Units(nn.Module):
    """From a standardised number to the labels' own units, in full precision even under autocast."""

    mean: Tensor
    std: Tensor

    def __init__(self, mean: float, std: float) -> None:
        super().__init__()
        # Unlike scalars, tensors with an axis promote the result to their dtype.
        # The spec stores both numbers, so the state dict need not.
        self.register_buffer("mean", torch.tensor([mean]), persistent=False)
        self.register_buffer("std", torch.tensor([std]), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.std + self.mean


@final
class Regress(ImageTask):
    labels_type = Numbers
    predictor_type = NumberPredictor
    output = "value"
    number_format = ".6g"
    plot_file = "predicted.png"
    min_validation_images = 30

    def describe(self) -> str:
        mean, std = self.spec.target
        return f"a number, of mean {mean:.4g} and standard deviation {std:.4g}"

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        head = invariant_head(make, source, 1)
        head.add_module("units", Units(*self.spec.target))
        return head

    def out_type(self, group: Group) -> FieldType:
        return FieldType.trivial(group)

    def dummy_split(self, images: np.ndarray) -> FittedSplit:
        mean, _ = self.spec.target
        return FittedSplit(images, np.full(len(images), mean), np.arange(len(images)))

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Huber's loss: the squared error up to one standard deviation of the labels, and linear beyond."""
        _, std = self.spec.target
        errors = (outputs - targets)[:, 0] / std
        return F.huber_loss(errors, torch.zeros_like(errors), reduction="none")

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.cat([targets, outputs], 1).double()

    def compare(self, outputs: Tensor, targets: Tensor) -> list[Comparison]:
        pairs = self.records(outputs, targets).tolist()
        return [Comparison(true, predicted, {"error": predicted - true}) for true, predicted in pairs]

    def metrics(self, records: np.ndarray) -> Metrics:
        return regression_metrics(records)

    def draw(self, network: Network, split: FittedSplit, score: Score, path: Path) -> None:
        from filtra_cli.tasks.regress.plots import draw_scatter  # loads matplotlib, which training does not need

        draw_scatter(score, path)
