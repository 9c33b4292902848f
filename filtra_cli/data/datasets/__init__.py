"""From a config and a kind of label to loaded splits: discover, gather statistics, split, and cache."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filtra_cli.config.datasets import PUBLIC, DataSpec, default_spec
from filtra_cli.config.schema import Config, DataConfig
from filtra_cli.data.cache.loaded import Dataset, FittedSplit, SceneSplit, Split
from filtra_cli.data.datasets.assigning import assign_splits, divide_as_stored, group_numbers, warn_of_left_out
from filtra_cli.data.discovery import manifest
from filtra_cli.data.discovery.base import Part, Source
from filtra_cli.data.labels import ClassNames, Description, LabelReader, require_arrays
from filtra_cli.data.pixels.moments import pooled
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.data.public.rotated_mnist import RotatedMnistSource
from filtra_cli.data.public.sources import SAMPLE, PublicArraySource, PublicSource
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.splitting import audit
from filtra_cli.data.splitting.history import USES, History, unseen
from filtra_cli.data.splitting.splits import Assignment, stratified_order
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.unlabelled import with_unlabelled
from filtra_cli.errors import InputError
from filtra_cli.io.listing import skip_warnings
from filtra_cli.messages import WarningLog

# A standard deviation below this is rounding noise in float32, and its channel is constant.
_RELATIVE_NOISE = 1e-6
_ABSOLUTE_NOISE = 1e-12


def _data_path(config: DataConfig) -> Path | None:
    """Where the data lies, or `None` for a public data set in the cache."""
    if config.path:
        path = Path(config.path)
    elif config.name == "fmnist-sample":
        path = SAMPLE
    elif config.name in PUBLIC:
        return None
    else:
        raise InputError("Say where your images are with --data: a folder of class folders, or an .npz file.")
    if not path.exists():
        raise InputError(f"There is no data at {path}. Give its place with --data.")
    return path


def _discover(reader: LabelReader) -> Source:
    config = reader.config
    path = _data_path(config)
    if config.name in PUBLIC and not reader.public:
        raise InputError(
            f"{config.name} has classes, and no other labels. Give your own data with --data, and no --preset."
        )
    names_group_column = (config.group_column or "none").lower() != "none"
    names_columns = config.target or config.angle_column or config.split_column or names_group_column
    if names_columns and not config.labels and not (path and manifest.is_manifest(path)):
        raise InputError("--target and the --...-column flags name columns of a table. Give it with --labels.")
    if path is not None and config.name not in PUBLIC:
        return reader.open(path)
    if path is not None and path.is_file():
        require_arrays(path)
        return PublicArraySource(path, config, ClassNames(config).beside)
    if config.name == "rotmnist":
        return RotatedMnistSource(path, config)
    return PublicSource(path, config)


def open_source(reader: LabelReader) -> Source:
    """Find the images and labels that the reader's config names, without decoding any."""
    source = _discover(reader)
    source.warn(*skip_warnings(source.skipped))
    return source


def describe(statistics: DataStatistics, reader: LabelReader, train: list[str]) -> Description:
    """The spec for these training images, as yet without mean and std, and what else is known of the data."""
    source = statistics.source
    spec, scaling_warnings = statistics.describe(train)
    description = reader.describe(statistics, spec, train)
    source.warn(*statistics.file_warnings.lines(), *scaling_warnings, *description.warnings)
    audit.warn_of_duplicates(source, statistics.duplicates)
    return description


def _select(keys: list[str], labels: Part, config: DataConfig) -> Part:
    """The labels of these keys. It is an error if the data no longer has one of them."""
    missing = [key for key in keys if key not in labels]
    if missing:
        raise InputError(
            f"{len(missing)} of the run's images are missing from {config.path}, such as {missing[0]}. "
            "Restore them, or give the data's place with --data."
        )
    return {key: labels[key] for key in keys}


class _Subset(NamedTuple):
    """What `data.limit` keeps of a split, and the positions of those images in the whole split."""

    part: Part
    positions: np.ndarray


def _limit_of(config: DataConfig, split: str) -> int | None:
    limits = [config.limit, config.train_limit] if split == "train" else [config.limit]
    return min(filter(None, limits), default=None)


def _limited(part: Part, reader: LabelReader, split: str) -> _Subset:
    """A stratified sample of as many images as the split is limited to, or all of them."""
    limit = _limit_of(reader.config, split)
    if limit is None or not part:
        return _Subset(part, np.arange(len(part)))
    strata = list(reader.strata(part, None).values())
    positions = np.sort(stratified_order(strata, reader.config.split_seed)[:limit])
    keys = list(part)
    kept_keys = [keys[position] for position in positions.tolist()]
    return _Subset({key: part[key] for key in kept_keys}, positions)


def _load_split(
    source: Source,
    reader: LabelReader,
    subset: _Subset,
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
        subset = _limited(_select(assignment[split], labels, source.config), reader, split)
        splits.append(_load_split(source, reader, subset, spec, image_warnings))
    train, val, test = splits
    source.warn(*image_warnings.lines())
    return Dataset(spec, assignment, train, val, test, source.warnings, source.remake, history, areas)


def _load_new(source: Source, reader: LabelReader, assignment: Assignment | None, history: History | None) -> Dataset:
    """The user's own data for a new run, whose spec follows from the training images."""
    labels = source.everything()
    uses_all = _limit_of(source.config, "train") is None
    statistics = DataStatistics(source, list(labels), fit_early=uses_all and reader.fitted)
    assignment, history = assign_splits(source, reader, statistics, history, assignment)
    description = describe(statistics, reader, assignment["train"])
    source.warn(*reader.audit(source, assignment))
    areas = source.apply_split(assignment)

    subsets = {split: _limited(_select(assignment[split], labels, source.config), reader, split) for split in SPLITS}
    reader.require_varied(list(subsets["train"].part.values()))
    spec = description.spec
    repeated_warnings = WarningLog()  # the statistics have given these already
    train, val, test = (
        _load_split(source, reader, subset, spec, repeated_warnings, statistics) for subset in subsets.values()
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
) -> Dataset:
    """All three splits. A resumed run passes what it stored, and a fine-tuned one its parent's `history`."""
    if config.data.name in PUBLIC:
        default_spec(config)  # which refuses settings that the data set cannot have
    source = open_source(reader)
    if assignment:  # report missing images before any is decoded
        labels = source.everything()
        for keys in assignment.values():
            _select(keys, labels, config.data)
    if spec is None and source.fixed_spec is not None:
        spec = reader.of_public(source.fixed_spec)
    if spec is None:
        data = _load_new(source, reader, assignment, history)
    else:
        data = _load_with_known_spec(source, reader, spec, assignment, history)
    return with_unlabelled(data, config.data) if config.data.unlabelled else data


class Test(NamedTuple):
    """The images to score. `left_out` counts the others by the reason."""

    split: Split
    left_out: dict[str, int]
    warnings: list[str]


def _holds_whole_run(assignment: Assignment, left_out: dict[str, list[str]]) -> bool:
    """Whether all of a run's training and validation images were found, so that this is its own data, moved."""
    return all(set(assignment[split]) <= set(left_out.get(split, ())) for split in ("train", "val"))


def load_test(
    reader: LabelReader, spec: DataSpec, assignment: Assignment | None, history: History | None, elsewhere: bool
) -> Test:
    """The images on which to score a trained network. Whatever it has learned from is left out.

    They are the run's own test images. If the data is `elsewhere`, they are those that it holds out, or else all.
    """
    source = open_source(reader)
    config = source.config
    labels = source.everything()
    declared_keys = list(source.part("test") or source.part("val"))
    if assignment and not elsewhere:
        keys = assignment["test"]
    elif declared_keys:
        keys = declared_keys
    elif elsewhere or history:
        keys = list(labels)
    else:
        keys = divide_as_stored(source, reader, spec)["test"]
    part = _select(keys, labels, config)

    left_out: dict[str, list[str]] = {}
    if history is not None and source.fixed_spec is None:
        keys, left_out = unseen(keys, history.recognise(source, keys))
        part = _select(keys, labels, config)
    if assignment and _holds_whole_run(assignment, left_out):
        _select(assignment["test"], labels, config)  # none of its test images may be missing

    warn_of_left_out(source, left_out, "the score")
    if elsewhere and len(part) == len(labels):
        source.warn(f"{config.path} holds no images out, so all {len(labels):,} are scored.")
    if elsewhere and history and not left_out and config.labels and config.labels == history.reading.labels:
        source.warn(f"The labels are still the run's own, {config.labels}. If these images have others, give --labels.")
    if left_out and history is not None and history.names:
        source.warn("The run does not record its images' content, and its data has gone. They are known by name alone.")

    source.apply_split({"test": list(part)})
    subset = _limited(part, reader, "test")
    image_warnings = WarningLog()
    split = _load_split(source, reader, subset, spec, image_warnings)
    assert isinstance(split, FittedSplit | SceneSplit)
    split = replace(split, names=[source.name(key) for key in subset.part])
    left_out_counts = {USES[earlier_split]: len(keys) for earlier_split, keys in left_out.items()}
    source.warn(*image_warnings.lines())
    return Test(split, left_out_counts, source.warnings)
