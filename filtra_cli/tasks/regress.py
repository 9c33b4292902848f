"""A number for each image, in its own units, the same however the image is turned."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from filtra_cli.data.batches.augment import Poses
from filtra_cli.data.sources.base import Labels
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.heads import invariant_head
from filtra_cli.nn import FieldType, Group
from filtra_cli.tasks.base import Figures, Task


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


class Regress(Task):
    labels = Labels.NUMBERS
    output = "value"
    shown = ".6g"
    enough_to_choose = 30

    def describe(self) -> str:
        return "a number, of mean {:.4g} and spread {:.4g}".format(*self.spec.target)

    def head(self, make: LayerFactory, source: FieldType) -> nn.Module:
        head = invariant_head(make, source, 1)
        head.add_module("units", Units(*self.spec.target))
        return head

    def out_type(self, group: Group) -> FieldType:
        return FieldType.trivial(group)

    def targets(self, labels: np.ndarray, poses: Poses) -> np.ndarray:
        return labels[:, None].astype(np.float32)

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Huber's, which is the squared error up to one spread of the labels, and linear beyond."""
        errors = (outputs - targets)[:, 0] / self.spec.target[1]
        return F.huber_loss(errors, torch.zeros_like(errors), reduction="none")

    def records(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.cat([targets, outputs], 1).double()

    def figures(self, records: np.ndarray) -> Figures:
        true, predicted = records.T
        r2 = float(1 - np.square(predicted - true).mean() / true.var()) if np.ptp(true) else None
        return {"mae": float(np.abs(predicted - true).mean()), "r2": r2}

    def answers(self, outputs: Tensor) -> list[dict[str, Any]]:
        return [{"value": value} for value in outputs[:, 0].tolist()]
