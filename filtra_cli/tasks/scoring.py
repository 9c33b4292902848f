"""Evaluating a network on held-out images."""

import math
from dataclasses import replace
from itertools import chain, zip_longest
from typing import TypeVar

import numpy as np
import torch
from tqdm import tqdm

from filtra_cli.data.cache.loaded import Split
from filtra_cli.errors import NotFinite
from filtra_cli.machine.ranks import Ranks
from filtra_cli.messages import warn
from filtra_cli.models.network import Network
from filtra_cli.nn.freezing import freeze
from filtra_cli.nn.modes import true_float32
from filtra_cli.tasks.base import Score
from filtra_cli.tasks.build import task_of
from filtra_cli.tasks.intervals import MIN_BOOTSTRAP_GROUPS

T = TypeVar("T")


def _interleave(shards: list[list[T]]) -> list[T]:
    """Undo round-robin sharding: the first item of each shard, then the second of each, and so on."""
    return [item for item in chain.from_iterable(zip_longest(*shards)) if item is not None]


@torch.no_grad()
@true_float32()
def score(
    network: Network, split: Split, degrees: float | None = None, ranks: Ranks | None = None, mode: str = "bilinear"
) -> Score:
    """Evaluate in float32, under the split's fixed transforms or with every image rotated by `degrees`.

    `mode` is the resampler that rotates the images. Whole batches are sharded over the ranks, so that every image
    counts once. The records are in the split's order, however many ranks there are.
    """
    task = task_of(network)
    frozen = freeze(network)
    ranks = ranks or Ranks()
    transforms = task.held_out_transforms(split, degrees)._replace(mode=mode)
    shard = task.evaluation_batches(split)[ranks.rank :: ranks.size]
    progress = tqdm(shard, "scoring", unit="batch", leave=False, disable=None if ranks.leads else True)
    shard_results = [task.evaluate_batch(frozen, split, rows, transforms.select(rows)) for rows in progress]

    results = _interleave(ranks.gather(shard_results))
    total_loss = sum(loss for loss, _ in results)
    if not math.isfinite(total_loss):
        raise NotFinite
    records = np.concatenate([batch_records for _, batch_records in results])
    return Score(task.metrics(records), total_loss / len(split), len(split), records)


def final_score(network: Network, split: Split, ranks: Ranks | None = None) -> Score:
    """The score that is reported, with its intervals.

    Its metrics also have `groups`, the number that the intervals count, if some images are related; and
    `no_interval_reason` if there are too few for an interval.

    Where the labels are rotations that we apply, a network could read them from the blur of bilinear resampling.
    Such a task is evaluated a second time, with a sharp resampler.
    """
    task = task_of(network)
    result = score(network, split, ranks=ranks)
    metrics = dict(result.metrics)
    intervals = task.intervals(result.records, split.groups)

    key = task.primary_metric.metric
    resampled_key = task.primary_metric.resampled
    if task.rotates_test and resampled_key:
        sharp = score(network, split, ranks=ranks, mode="sharp")
        metrics[resampled_key] = sharp.metrics[key]
        if key in intervals:
            intervals[resampled_key] = task.intervals(sharp.records, split.groups)[key]

    group_count = len(np.unique(split.group_numbers()))
    if group_count < len(split):
        metrics["groups"] = group_count
    if not intervals and group_count < MIN_BOOTSTRAP_GROUPS:
        metrics["no_interval_reason"] = _too_few_for_interval(len(split), group_count)
        if ranks is None or ranks.leads:
            warn(metrics["no_interval_reason"])
    return replace(result, metrics=metrics, intervals=intervals)


def _too_few_for_interval(images: int, groups: int) -> str:
    available = f"there are only {images}"
    if groups < images:
        available = f"these {images:,} form only {groups} group(s) of related ones"
    return f"The score has no 95% interval: that needs {MIN_BOOTSTRAP_GROUPS} independent test images, and {available}."
