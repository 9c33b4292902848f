"""Scoring a network on held-out images."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from tqdm import tqdm

from filtra_cli.data.datasets import Split
from filtra_cli.errors import FiltraError
from filtra_cli.machine.ranks import Ranks
from filtra_cli.models.network import Network
from filtra_cli.nn.modes import true_float32
from filtra_cli.tasks import task_of
from filtra_cli.tasks.base import Figures


@dataclass(frozen=True)
class Score:
    """`figures` and `records` are those of the task."""

    figures: Figures
    loss: float
    samples: int
    records: np.ndarray


class NotFinite(FiltraError):
    """A network's output or weights are NaN or infinite."""


@torch.no_grad()
@true_float32()
def score(network: Network, split: Split, degrees: float | None = None, ranks: Ranks | None = None) -> Score:
    """Score in float32 on the split's fixed poses, or with every image turned by `degrees`.

    Whole batches are dealt to the ranks, so that every image counts once.
    """
    task, device, ranks = task_of(network), network.preprocess.mean.device, ranks or Ranks()
    poses, size = task.held_out_poses(split, degrees), network.config.train.batch_size
    parts, loss = [], 0.0
    network.eval()
    starts = range(ranks.rank * size, len(split), ranks.size * size)
    for start in tqdm(starts, "scoring", unit="batch", leave=False, disable=None if ranks.leads else True):
        rows = np.arange(start, min(start + size, len(split)))
        images, targets = task.batch(split, rows, poses.select(rows), device)
        outputs, targets = network(images).cpu(), targets.cpu()
        loss += task.losses(outputs, targets).sum().item()
        parts.append(task.records(outputs, targets).numpy())
    (loss,), records = ranks.total([loss]), np.concatenate([part for own in ranks.gather(parts) for part in own])
    if not math.isfinite(loss):
        raise NotFinite("The network's output is NaN or infinite.")
    return Score(task.figures(records), loss / len(split), len(split), records)
