"""Scoring a network on held-out images."""

import math
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import torch
from tqdm import tqdm

from filtra_cli.data.cache.loaded import Split
from filtra_cli.errors import NotFinite
from filtra_cli.machine.ranks import Ranks
from filtra_cli.models.network import Network
from filtra_cli.nn.freezing import freeze
from filtra_cli.nn.modes import true_float32
from filtra_cli.tasks.base import Score
from filtra_cli.tasks.build import task_of


@torch.no_grad()
@true_float32()
def score(
    network: Network, split: Split, degrees: float | None = None, ranks: Ranks | None = None, mode: str = "bilinear"
) -> Score:
    """Score in float32 on the split's fixed poses, or with every image turned by `degrees`.

    Whole batches, or a segmenter's whole images, are dealt to the ranks, so that every image counts once. The
    records are in the split's order, however many ranks there are.
    """
    network, task, ranks = freeze(network), task_of(network), ranks or Ranks()
    transforms, pieces = (
        task.held_out_transforms(split, degrees)._replace(mode=mode),
        task.pieces(split)[ranks.rank :: ranks.size],
    )
    bar = tqdm(pieces, "scoring", unit="batch", leave=False, disable=None if ranks.leads else True)
    parts = [task.scored(network, split, rows, transforms.select(rows)) for rows in bar]
    losses, records = zip(*(part for turn in zip_longest(*ranks.gather(parts)) for part in turn if part), strict=True)
    if not math.isfinite(sum(losses)):
        raise NotFinite
    joined = np.concatenate(records)
    return Score(task.metrics(joined), sum(losses) / len(split), len(split), joined)


def final_score(network: Network, split: Split, ranks: Ranks | None = None) -> Score:
    """The score that is reported, with its intervals.

    Where the labels are rotations that we apply, a network can read them off the blur. A second pass has none.
    """
    task, result = task_of(network), score(network, split, ranks=ranks)
    metrics, intervals = result.metrics, task.intervals(result.records)
    if task.rotates_test and (key := task.primary_metric.resampled):
        sharp, metric = score(network, split, ranks=ranks, mode="sharp"), task.primary_metric.metric
        metrics = metrics | {key: sharp.metrics[metric]}
        if metric in intervals:
            intervals[key] = task.intervals(sharp.records)[metric]
    return replace(result, metrics=metrics, intervals=intervals)
