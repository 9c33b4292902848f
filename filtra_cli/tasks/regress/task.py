"""A number for each image, in its own units, the same however the image is turned."""

from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.heads import invariant_head
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldType, Group
from filtra_cli.tasks.base import Metrics, Row, Score
from filtra_cli.tasks.per_image import ImageTask
from filtra_cli.tasks.regress.labels import Numbers


class Units(nn.Module):
    """From a standardised number to the labels' own units, in full precision even under autocast."""

    mean: Tensor
    spread: Tensor

    def __init__(self, mean: float, spread: float) -> None:
        super().__init__()
        # With an axis, these decide the result's type. The spec stores them, so the state need not.
        self.register_buffer("mean", torch.tensor([mean]), persistent=False)
        self.register_buffer("spread", torch.tensor([spread]), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.spread + self.mean


class Regress(ImageTask):
    kind = Numbers
    output = "value"
    shown = ".6g"
    plot_file = "predicted.png"
    enough_to_choose = 30

    def describe(self) -> str:
        return "a number, of mean {:.4g} and spread {:.4g}".format(*self.spec.target)

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        head = invariant_head(make, source, 1)
        head.add_module("units", Units(*self.spec.target))
        return head

    def out_type(self, group: Group) -> FieldType:
        return FieldType.trivial(group)

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Huber's, which is the squared error up to one spread of the labels, and linear beyond."""
        errors = (outputs - targets)[:, 0] / self.spec.target[1]
        return F.huber_loss(errors, torch.zeros_like(errors), reduction="none")

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.cat([targets, outputs], 1).double()

    def metrics(self, records: np.ndarray) -> Metrics:
        true, predicted = records.T
        r2 = float(1 - np.square(predicted - true).mean() / true.var()) if np.ptp(true) else None
        return {"mae": float(np.abs(predicted - true).mean()), "r2": r2}

    def draw(self, network: Network, split: FittedSplit, score: Score, path: Path) -> None:
        from filtra_cli.plots.scores import draw_predicted

        mae, r2 = score.metrics["mae"], score.metrics["r2"]
        title = f"{score.samples:,} test images\nmean absolute error {mae:.4g}" + (
            "" if r2 is None else f", R² {r2:.2f}"
        )
        draw_predicted(score.records[:, 0], score.records[:, 1], title, path)

    def answers(self, outputs: Tensor) -> list[Row]:
        return [{"value": value} for value in outputs[:, 0].tolist()]
