"""Losses, and scoring a network on held-out images."""

import math
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

from filtra_cli.config.schema import Config
from filtra_cli.data.augment import held_out_poses, make_batch
from filtra_cli.data.datasets import Split
from filtra_cli.errors import FiltraError
from filtra_cli.machine.ranks import Ranks
from filtra_cli.models.network import Network
from filtra_cli.nn.modes import true_float32


def losses(config: Config, outputs: Tensor, targets: Tensor) -> Tensor:
    """One loss for each image."""
    outputs = outputs.float()
    if config.task == "classify":
        return F.cross_entropy(outputs, targets, reduction="none", label_smoothing=config.train.label_smoothing)
    if config.train.direction_loss == "mse":
        return (outputs - targets).square().mean(1)
    return ((outputs - targets).square().sum(1) + 1e-8).sqrt()


def angles(directions: Tensor) -> Tensor:
    """Degrees counter-clockwise from upright, from 0 up to 360."""
    return torch.atan2(-directions[:, 0], directions[:, 1]).rad2deg() % 360 % 360


@dataclass(frozen=True)
class Score:
    """`value` is percent correct or mean degrees of error. `predicted` are the classes given by this rank."""

    value: float
    loss: float
    samples: int
    predicted: list[int]

    def confusion(self, split: Split, classes: int) -> list[list[int]]:
        """Counts with a row for each true class and a column for each predicted one."""
        return np.bincount(split.labels * classes + self.predicted, minlength=classes**2).reshape(classes, -1).tolist()


class NotFinite(FiltraError):
    """A network's output or weights are NaN or infinite."""


@torch.no_grad()
@true_float32()
def score(network: Network, split: Split, degrees: float | None = None, ranks: Ranks | None = None) -> Score:
    """Score in float32 on the split's fixed poses, or with every image turned by `degrees`.

    Whole batches are dealt to the ranks, so that every image counts once.
    """
    config, device, ranks = network.config, network.preprocess.mean.device, ranks or Ranks()
    poses, size = held_out_poses(config, split, degrees), config.train.batch_size
    predicted, loss, total = [], 0.0, 0.0
    network.eval()
    starts = range(ranks.rank * size, len(split), ranks.size * size)
    for start in tqdm(starts, "scoring", unit="batch", leave=False, disable=None if ranks.leads else True):
        rows = np.arange(start, min(start + size, len(split)))
        images, targets = make_batch(config, split, rows, poses.select(rows), device)
        outputs, targets = network(images).cpu(), targets.cpu()
        loss += losses(config, outputs, targets).sum().item()
        if config.task == "classify":
            predicted += outputs.argmax(1).tolist()
            total += 100 * (outputs.argmax(1) == targets).sum().item()
        else:
            total += ((angles(outputs.double()) - angles(targets.double()) + 180) % 360 - 180).abs().sum().item()
    loss, total = ranks.total([loss, total])
    if not math.isfinite(loss):
        raise NotFinite("The network's output is NaN or infinite.")
    return Score(total / len(split), loss / len(split), len(split), predicted)
