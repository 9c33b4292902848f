"""Predicting on new pictures."""

from collections.abc import Sequence
from pathlib import Path

import torch

from filtra_cli.models.network import Network
from filtra_cli.nn.modes import true_float32
from filtra_cli.tasks import task_of
from filtra_cli.tasks.base import Row
from filtra_cli.tasks.outputs import Wishes


@torch.no_grad()
@true_float32()
def predict(network: Network, paths: Sequence[Path], wishes: Wishes) -> list[Row]:
    return list(task_of(network).predict(network, paths, wishes))
