"""From a config and a kind of label to loaded splits: discover, gather statistics, split, and cache."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from filtra_cli.config.datasets import PUBLIC, DataSpec, default_spec
from filtra_cli.config.schema import Config
from filtra_cli.data.cache.loaded import Dataset
from filtra_cli.data.datasets.assigning import assign_splits, divide_as_stored
from filtra_cli.data.datasets.opening import open_source
from filtra_cli.data.datasets.subsets import limit_of, limited, load_split, select
from filtra_cli.data.discovery.base import Source
from filtra_cli.data.labels import Description, LabelReader
from filtra_cli.data.pixels.moments import pooled
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.splitting import audit
from filtra_cli.data.splitting.history import History
from filtra_cli.data.splitting.splits import Assignment
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.unlabelled import with_unlabelled
from filtra_cli.messages import WarningLog

# A standard deviation below this is rounding noise in float32, and its channel is constant.
_RELATIVE_NOISE = 1e-6
_ABSOLUTE_NOISE = 1e-12


def describe(statistics: DataStatistics, reader: LabelReader, train: list[str]) -> Description:
    """The spec for these training images, as yet without mean and std, and what else is known of the data."""
    source = statistics.source
    spec, scaling_warnings = statistics.describe(train)
    description = reader.describe(statistics, spec, train)
    source.warn(*statistics.file_warnings.lines(), *scaling_warnings, *description.warnings)
    audit.warn_of_duplicates(source, statistics.duplicates)
    return description


def _with_mean_and_std(spec: DataSpec, moments: np.ndarray) -> DataSpec:
    """A constant channel gets a standard deviation of 1."""
    mean, variance = moments
    std = np.sqrt(variance)
    varies = std > _RELATIVE_NOISE * mean + _ABSOLUTE_NOISE
    return replace(spec, mean=tuple(mean.tolist()), std=tuple(np.where(varies, std, 1).tolist()))


def _load_with_known_spec(
    source: Source, reader: LabelReader, spec: DataSpec, assignment: Assignment | None, history: History | None
) -> Dataset:
    """The data of a resumed run, or a public data set."""
    assignment = assignment or divide_as_stored(source, reader, spec)
    areas = source.apply_split(assignment)
    labels = source.everything()
    image_warnings = WarningLog()
    splits = []
    for split in SPLITS:
        subset = limited(select(assignment[split], labels, source.config), reader, split)
        splits.append(load_split(source, reader, subset, spec, image_warnings))
    train, val, test = splits
    source.warn(*image_warnings.lines())
    return Dataset(spec, assignment, train, val, test, source.warnings, source.remake, history, areas)


def _load_new(
    source: Source,
    reader: LabelReader,
    assignment: Assignment | None,
    history: History | None,
    earlier_data: Sequence[LabelReader],
) -> Dataset:
    """The user's own data for a new run, whose spec follows from the training images."""
    labels = source.everything()
    uses_all = limit_of(source.config, "train") is None
    statistics = DataStatistics(source, list(labels), fit_early=uses_all and reader.fitted)
    assignment, history = assign_splits(source, reader, statistics, history, assignment, earlier_data)
    description = describe(statistics, reader, assignment["train"])
    source.warn(*reader.audit(source, assignment))
    areas = source.apply_split(assignment)

    subsets = {split: limited(select(assignment[split], labels, source.config), reader, split) for split in SPLITS}
    reader.require_varied(list(subsets["train"].part.values()))
    spec = description.spec
    repeated_warnings = WarningLog()  # the statistics have given these already
    train, val, test = (
        load_split(source, reader, subset, spec, repeated_warnings, statistics) for subset in subsets.values()
    )

    if reader.fitted and statistics.facts["gaps"].any():
        # Fitted images no longer show which of their pixels were missing, so the files are read again.
        images = source.read_images(list(subsets["train"].part), spec)
        moments = pooled((1, Scaled(image, spec).moments) for _, image in images)
    else:
        moments = train.moments()
    spec = _with_mean_and_std(spec, moments)
    return Dataset(spec, assignment, train, val, test, source.warnings, source.remake, history, areas)


def load_dataset(
    config: Config,
    reader: LabelReader,
    assignment: Assignment | None = None,
    spec: DataSpec | None = None,
    history: History | None = None,
    earlier_data: Sequence[LabelReader] = (),
) -> Dataset:
    """All three splits.

    A resumed run passes what it stored. A fine-tuned one passes its parent's `history`, and the `earlier_data` that
    the parent has learned from.
    """
    if config.data.name in PUBLIC:
        default_spec(config)  # which refuses settings that the data set cannot have
    source = open_source(reader)
    if assignment:  # report missing images before any is decoded
        labels = source.everything()
        for keys in assignment.values():
            select(keys, labels, config.data)
    if spec is None and source.fixed_spec is not None:
        spec = reader.of_public(source.fixed_spec)
    if spec is None:
        data = _load_new(source, reader, assignment, history, earlier_data)
    else:
        data = _load_with_known_spec(source, reader, spec, assignment, history)
    return with_unlabelled(data, source) if config.data.unlabelled else data
