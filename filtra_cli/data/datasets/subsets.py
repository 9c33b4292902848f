"""Choosing the images of one split, and decoding them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.cache.loaded import FittedSplit, SceneSplit, Split
from filtra_cli.data.datasets.assigning import group_numbers
from filtra_cli.data.discovery.base import Part, Source
from filtra_cli.data.labels import LabelReader
from filtra_cli.data.splitting.splits import stratified_order
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.errors import InputError
from filtra_cli.messages import WarningLog


def select(keys: list[str], labels: Part, config: DataConfig) -> Part:
    """The labels of these keys. It is an error if the data no longer has one of them."""
    missing = [key for key in keys if key not in labels]
    if missing:
        raise InputError(
            f"{len(missing)} of the run's images are missing from {config.path}, such as {missing[0]}. "
            "Restore them, or give the data's place with --data."
        )
    return {key: labels[key] for key in keys}


class Subset(NamedTuple):
    """What `data.limit` keeps of a split, and the positions of those images in the whole split."""

    part: Part
    positions: np.ndarray


def limit_of(config: DataConfig, split: str) -> int | None:
    limits = [config.limit, config.train_limit] if split == "train" else [config.limit]
    return min(filter(None, limits), default=None)


def limited(part: Part, reader: LabelReader, split: str) -> Subset:
    """A stratified sample of as many images as the split is limited to, or all of them."""
    limit = limit_of(reader.config, split)
    if limit is None or not part:
        return Subset(part, np.arange(len(part)))
    strata = list(reader.strata(part, None).values())
    positions = np.sort(stratified_order(strata, reader.config.split_seed)[:limit])
    keys = list(part)
    kept_keys = [keys[position] for position in positions.tolist()]
    return Subset({key: part[key] for key in kept_keys}, positions)


def load_split(
    source: Source,
    reader: LabelReader,
    subset: Subset,
    spec: DataSpec,
    image_warnings: WarningLog,
    statistics: DataStatistics | None = None,
) -> Split:
    """Decode a split, and number its groups. Without `statistics`, that takes a second pass over its images."""
    split = reader.load(source, subset.part, subset.positions, spec, image_warnings, statistics)
    if source.fixed_spec is not None:  # a benchmark's images count as independent
        return split
    assert isinstance(split, FittedSplit | SceneSplit)
    keys = list(subset.part)
    return replace(split, groups=group_numbers(keys, statistics or DataStatistics(source, keys, spec=spec)))
