"""From a config to loaded splits."""

import zipfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from filtra_cli.config.datasets import PUBLIC, DataSpec, default_spec
from filtra_cli.config.schema import Config, DataConfig
from filtra_cli.data.batches.loaded import Dataset, Split
from filtra_cli.data.masks.survey import MaskSurvey
from filtra_cli.data.public.rotated_mnist import RotatedMnistSource
from filtra_cli.data.public.sources import SAMPLE, PublicArraySource, PublicSource
from filtra_cli.data.readers import reader_for
from filtra_cli.data.sources.arrays import ArraySource
from filtra_cli.data.sources.base import Labels, Part, Source, Untrainable, progress
from filtra_cli.data.sources.folders import FolderSource
from filtra_cli.data.sources.layout import SPLITS
from filtra_cli.data.sources.listing import skip_notices
from filtra_cli.data.sources.pairs import PairSource
from filtra_cli.data.sources.table import TableSource
from filtra_cli.data.survey import audit
from filtra_cli.data.survey.pictures import Survey
from filtra_cli.data.survey.splits import Assignment, assign, stratified_order
from filtra_cli.errors import InputError
from filtra_cli.notices import Notes


def open_source(config: DataConfig, kind: Labels) -> Source:
    name = config.name
    path = Path(config.path) if config.path else SAMPLE if name == "fmnist-sample" else None
    if path is None and name not in PUBLIC:
        raise InputError("Say where your images are with --data: a folder of class folders, or an .npz file.")
    if path is not None and not path.exists():
        raise InputError(f"There is no data at {path}. Give its place with --data.")
    if name in PUBLIC and kind not in (Labels.NONE, Labels.CLASSES):
        raise InputError(f"{name} has classes, and no other labels. Give your own data with --data, and no --preset.")
    if not config.labels and (config.target or config.split_column or config.group_column):
        raise InputError("--target, --split-column and --group-column name columns of a table. Give it with --labels.")
    if path is not None and kind is Labels.MASKS:
        if not path.is_dir():
            raise Untrainable(f"To segment, give a folder with images/ and masks/ in it, not the file {path}.")
        return PairSource(path, config)
    if path is not None and path.is_file() and (name in PUBLIC or not reader_for(path)):
        if path.suffix.lower() != ".npz" and (path.suffix.lower() == ".zip" or not zipfile.is_zipfile(path)):
            raise InputError(f"{path} is neither a folder nor an .npz file. Unpack an archive, and pass its folder.")
        return PublicArraySource(path, config) if name in PUBLIC else ArraySource(path, config, kind)
    if path is None or name in PUBLIC:
        return (RotatedMnistSource if name == "rotmnist" else PublicSource)(path, config)
    return TableSource(path, config, kind) if config.labels else FolderSource(path, config, kind)


def source_notices(source: Source) -> list[str]:
    return [*source.notices, *skip_notices(source.skipped)]


def _strata(part: Part, kind: Labels) -> Part:
    return dict.fromkeys(part, "") if kind is Labels.NUMBERS else part


def divide(source: Source, kind: Labels, survey: Survey | None) -> Assignment:
    """Split the data. With a survey of it, copies and groups stay together."""
    parts = {split: _strata(source.part(split), kind) for split in SPLITS}
    return assign(parts, source.config, None if survey is None else [*survey.duplicates, *audit.group_bonds(source)])


def describe(survey: Survey, kind: Labels, keys: list[str]) -> tuple[DataSpec, dict[str, int], list[str]]:
    """The spec for these training images, but for its mean and spread; each class's size; and the notices."""
    source, (spec, notices) = survey.source, survey.describe(keys)
    labels, sizes = source.everything(), dict[str, int]()
    notices = [*survey.notes.lines(), *notices, *audit.copy_notices(source, survey.duplicates)]
    if kind is Labels.CLASSES:
        counts = Counter(labels.values())
        sizes = {name: counts[name] for name in source.classes()}
    elif kind is Labels.NUMBERS:
        numbers = np.array([labels[key] for key in keys], np.float64)
        spec = replace(spec, target=(float(numbers.mean()), float(numbers.std())))
    elif isinstance(source, PairSource):
        shapes = zip(survey.facts["height"].tolist(), survey.facts["width"].tolist(), strict=True)
        masks = MaskSurvey(progress(map(source.mask, survey.positions, shapes), len(labels)), source.config)
        spec, sizes, notices = replace(spec, masks=masks.coding), masks.pixels, notices + masks.notices
    return replace(spec, classes=tuple(sizes)), sizes, notices


def _labels(texts: list[str], kind: Labels, spec: DataSpec) -> np.ndarray:
    if kind is Labels.NUMBERS:
        return np.array(texts, np.float64)
    if kind is not Labels.CLASSES:
        return np.zeros(len(texts), np.int64)
    numbers = {name: number for number, name in enumerate(spec.classes)}
    if unknown := set(texts) - numbers.keys():
        raise InputError(f"The data has the class '{min(unknown)}', which the network was not trained on.")
    return np.array([numbers[text] for text in texts], np.int64)


def _load(source: Source, part: Part, kind: Labels, spec: DataSpec, notes: Notes, survey: Survey | None) -> Split:
    config, keys, positions = source.config, list(part), np.arange(len(part))
    if config.limit is not None:
        positions = np.sort(stratified_order(list(_strata(part, kind).values()), config.split_seed)[: config.limit])
    keys = [keys[position] for position in positions.tolist()]
    labels, images = _labels([part[key] for key in keys], kind, spec), survey.fitted(keys, spec) if survey else None
    return Split(source.load(keys, spec, notes) if images is None else images, labels, positions)


def _present(keys: list[str], known: Part, config: DataConfig) -> Part:
    if missing := [key for key in keys if key not in known]:
        raise InputError(
            f"{len(missing)} of the run's images are missing from {config.path}, such as {missing[0]}. "
            "Restore them, or give the data's place with --data."
        )
    return {key: known[key] for key in keys}


def _with_statistics(spec: DataSpec, split: Split) -> DataSpec:
    mean, variance = split.moments()
    std = np.sqrt(variance)
    return replace(spec, mean=tuple(mean.tolist()), std=tuple(np.where(std > 1e-6 * mean + 1e-12, std, 1).tolist()))


def load_dataset(
    config: Config, kind: Labels, assignment: Assignment | None = None, spec: DataSpec | None = None
) -> Dataset:
    """All three splits. A resumed run passes the assignment and spec that it stored."""
    if config.data.name in PUBLIC:
        default_spec(config)
    source = open_source(config.data, kind)
    known, notices, survey = source.everything(), source_notices(source), None
    if spec is None and source.fixed_spec is None:
        survey = Survey(source, list(known), fit_early=config.data.limit is None and kind is not Labels.MASKS)
    assignment = assignment or divide(source, kind, survey)
    parts = [_present(assignment[split], known, config.data) for split in SPLITS]
    if survey is not None:
        spec, _, more = describe(survey, kind, assignment["train"])
        notices += more + (audit.class_notices(source, assignment) if kind is Labels.CLASSES else [])
    spec = spec or source.fixed_spec
    assert spec is not None
    spec, notes = replace(spec, classes=()) if kind is Labels.NONE else spec, Notes()
    train, val, test = (_load(source, part, kind, spec, notes, survey) for part in parts)
    if survey is None:
        notices += notes.lines()
    elif kind is Labels.NUMBERS and not np.ptp(train.labels):
        raise InputError(
            f"Every training image has the same number, {train.labels[0]:g}, so there is nothing to learn."
        )
    elif kind is Labels.CLASSES and not np.ptp(train.labels):
        raise InputError(f"--limit leaves the training images only one class, '{spec.classes[train.labels[0]]}'.")
    spec = spec if spec.std else _with_statistics(spec, train)
    return Dataset(spec, assignment, train, val, test, notices, source.remake)


def _test_part(source: Source, kind: Labels, spec: DataSpec, assignment: Assignment | None, elsewhere: bool) -> Part:
    held_out = source.part("test") or source.part("val")
    if held_out and (elsewhere or assignment is None):
        return held_out
    known = source.everything()
    if elsewhere and not (assignment and any(key in known for key in assignment["train"])):
        source.notices.append(f"{source.config.path} holds no images out, so all {len(known):,} are scored.")
        return known
    if assignment is None:  # a checkpoint without its run folder: split as the run did
        surveyed = spec.scaling is not None and source.fixed_spec is None
        assignment = divide(source, kind, Survey(source, list(known)) if surveyed else None)
    return _present(assignment["test"], known, source.config)


def load_test(
    config: DataConfig, kind: Labels, spec: DataSpec, assignment: Assignment | None, elsewhere: bool
) -> tuple[Split, list[str]]:
    """The run's own test images; or, if the data is `elsewhere` and is not the run's, those that it holds out.

    Other data that holds nothing out is tested whole. The notices come with it.
    """
    source, notes = open_source(config, kind), Notes()
    split = _load(source, _test_part(source, kind, spec, assignment, elsewhere), kind, spec, notes, None)
    return split, [*source_notices(source), *notes.lines()]
