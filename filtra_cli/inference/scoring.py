"""Scoring a network on held-out images."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from tqdm import tqdm

from filtra_cli.data.batches.loaded import Split
from filtra_cli.data.batches.scenes import StoredScene
from filtra_cli.data.masks.values import IGNORED
from filtra_cli.data.readers.raster import WHOLE
from filtra_cli.errors import FiltraError
from filtra_cli.machine.ranks import Ranks
from filtra_cli.models.network import Network
from filtra_cli.nn.modes import true_float32
from filtra_cli.symmetry.planar import turn
from filtra_cli.tasks import task_of
from filtra_cli.tasks.base import Batch, Figures, Task
from filtra_cli.tasks.tiles import tiled


@dataclass(frozen=True)
class Score:
    """`figures` and `records` are those of the task."""

    figures: Figures
    loss: float
    samples: int
    records: np.ndarray
    intervals: Figures = field(default_factory=dict)


class NotFinite(FiltraError):
    """A network's output or weights are NaN or infinite."""


class _TurnedScene:
    """A scene turned about its centre, in memory. What the turn brings into the frame is ignored."""

    def __init__(self, scene: StoredScene, degrees: float) -> None:
        classes = torch.from_numpy(scene.classes() + np.float32(1))[None, None]
        self._classes = (turn(classes, degrees, mode="nearest")[0, 0].long() - 1).numpy()
        self._classes[self._classes < 0] = IGNORED
        mean = scene.moments[0].astype(np.float32)[:, None, None]
        self._image = turn(torch.from_numpy(scene.window() - mean)[None], degrees)[0].numpy() + mean
        self.shape, self.moments = self._classes.shape, scene.moments

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return self._image[:, rows, cols]

    def classes(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return self._classes[rows, cols]


def _score_scene(network: Network, task: Task, stored: StoredScene, degrees: float | None) -> tuple[float, np.ndarray]:
    scene = _TurnedScene(stored, degrees) if degrees else stored
    loss, records = 0.0, []
    for rows, cols, outputs in tiled(network, scene):
        targets, outputs = (
            torch.from_numpy(scene.classes(rows, cols).astype(np.int64))[None],
            outputs.cpu().contiguous(),
        )
        loss += task.losses(outputs, targets).item() * targets.numel() / math.prod(scene.shape)
        records.append(task.records(outputs, targets).numpy())
    return loss, np.sum(records, 0)


def _score_batch(network: Network, task: Task, batch: Batch) -> tuple[float, np.ndarray]:
    outputs, targets = network(batch.images).cpu(), batch.targets.cpu()
    return task.losses(outputs, targets).sum().item(), task.records(outputs, targets).numpy()


@torch.no_grad()
@true_float32()
def score(
    network: Network, split: Split, degrees: float | None = None, ranks: Ranks | None = None, mode: str = "bilinear"
) -> Score:
    """Score in float32 on the split's fixed poses, or with every image turned by `degrees`.

    Whole batches, or a segmenter's whole images, are dealt to the ranks, so that every image counts once.
    """
    task, device, ranks = task_of(network), network.preprocess.mean.device, ranks or Ranks()
    poses, size = (
        task.held_out_poses(split, degrees)._replace(mode=mode),
        1 if task.dense else network.config.train.batch_size,
    )
    parts = []
    network.eval()
    starts = range(ranks.rank * size, len(split), ranks.size * size)
    for start in tqdm(starts, "scoring", unit="batch", leave=False, disable=None if ranks.leads else True):
        if task.dense:
            parts.append(_score_scene(network, task, split.scenes[start], degrees))
        else:
            rows = np.arange(start, min(start + size, len(split)))
            parts.append(_score_batch(network, task, task.batch(split, rows, poses.select(rows), device)))
    losses, records = zip(*(part for own in ranks.gather(parts) for part in own), strict=True)
    if not math.isfinite(sum(losses)):
        raise NotFinite("The network's output is NaN or infinite.")
    joined = np.concatenate(records)
    return Score(task.figures(joined), sum(losses) / len(split), len(split), joined)


def final_score(network: Network, split: Split, ranks: Ranks | None = None) -> Score:
    """The score that is reported, with its intervals.

    Where the labels are rotations that we apply, a network can read them off the blur. A second pass has none.
    """
    task, result = task_of(network), score(network, split, ranks=ranks)
    figures, intervals = result.figures, task.intervals(result.records)
    if key := task.headline.resampled:
        sharp, metric = score(network, split, ranks=ranks, mode="sharp"), task.headline.metric
        figures = figures | {key: sharp.figures[metric]}
        if metric in intervals:
            intervals[key] = task.intervals(sharp.records)[metric]
    return replace(result, figures=figures, intervals=intervals)
