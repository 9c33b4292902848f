"""Predicting on new pictures."""

import torch

from filtra_cli.data.sources.inputs import Inputs
from filtra_cli.models.network import Network
from filtra_cli.nn.freezing import freeze
from filtra_cli.nn.modes import true_float32
from filtra_cli.tasks import task_of
from filtra_cli.tasks.base import Row
from filtra_cli.tasks.outputs import Wishes


@torch.no_grad()
@true_float32()
def predict(network: Network, inputs: Inputs, wishes: Wishes) -> list[Row]:
    return list(task_of(network).predict(freeze(network), inputs, wishes))
