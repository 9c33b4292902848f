"""From a config and a kind of label to loaded splits."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from filtra_cli.config.datasets import PUBLIC, DataSpec, default_spec
from filtra_cli.config.schema import Config, DataConfig
from filtra_cli.data.batches.loaded import Dataset, Split
from filtra_cli.data.labels.base import Description, Labels, require_npz
from filtra_cli.data.labels.classes import Classes
from filtra_cli.data.public.rotated_mnist import RotatedMnistSource
from filtra_cli.data.public.sources import SAMPLE, PublicArraySource, PublicSource
from filtra_cli.data.sources.base import Part, Source
from filtra_cli.data.sources.layout import SPLITS
from filtra_cli.data.sources.listing import skip_notices
from filtra_cli.data.survey import audit
from filtra_cli.data.survey.pictures import Survey
from filtra_cli.data.survey.splits import Assignment, assign, stratified_order
from filtra_cli.errors import InputError
from filtra_cli.notices import Notes


def open_source(kind: Labels) -> Source:
    config, name = kind.config, kind.config.name
    path = Path(config.path) if config.path else SAMPLE if name == "fmnist-sample" else None
    if path is None and name not in PUBLIC:
        raise InputError("Say where your images are with --data: a folder of class folders, or an .npz file.")
    if path is not None and not path.exists():
        raise InputError(f"There is no data at {path}. Give its place with --data.")
    if name in PUBLIC and not kind.public:
        raise InputError(f"{name} has classes, and no other labels. Give your own data with --data, and no --preset.")
    if not config.labels and (config.target or config.angle_column or config.split_column or config.group_column):
        raise InputError("--target and the --...-column flags name columns of a table. Give it with --labels.")
    if path is not None and name not in PUBLIC:
        return kind.open(path)
    if path is not None and path.is_file():
        require_npz(path)
        return PublicArraySource(path, config, Classes(config).beside)
    return (RotatedMnistSource if name == "rotmnist" else PublicSource)(path, config)


def source_notices(source: Source) -> list[str]:
    return [*source.notices, *skip_notices(source.skipped)]


def divide(source: Source, kind: Labels, survey: Survey | None) -> Assignment:
    """Split the data. With a survey of it, copies and groups stay together."""
    parts = {split: kind.strata(source.part(split), survey) for split in SPLITS}
    return assign(parts, source.config, None if survey is None else [*survey.duplicates, *audit.group_bonds(source)])


def describe(survey: Survey, kind: Labels, train: list[str]) -> Description:
    """The spec for these training images, but for its mean and spread, and what else is known of the data."""
    spec, notices = survey.describe(train)
    found, copies = kind.describe(survey, spec, train), audit.copy_notices(survey.source, survey.duplicates)
    return found._replace(notices=[*survey.notes.lines(), *notices, *copies, *found.notices])


def _limited(part: Part, kind: Labels) -> tuple[Part, np.ndarray]:
    """What `data.limit` keeps of a split, and its places in the whole."""
    config, keys = kind.config, list(part)
    if config.limit is None:
        return part, np.arange(len(part))
    positions = np.sort(stratified_order(list(kind.strata(part, None).values()), config.split_seed)[: config.limit])
    return {keys[position]: part[keys[position]] for position in positions.tolist()}, positions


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
    source = open_source(kind)
    known, notices, survey = source.everything(), source_notices(source), None
    spec = spec or (source.fixed_spec and kind.of_public(source.fixed_spec))
    if spec is None:
        survey = Survey(source, list(known), fit_early=config.data.limit is None and kind.fitted)
    assignment = assignment or divide(source, kind, survey)
    parts = [_limited(_present(assignment[split], known, config.data), kind) for split in SPLITS]
    if survey is not None:
        spec, _, more, _ = describe(survey, kind, assignment["train"])
        notices += more + kind.audit(source, assignment)
        kind.require_varied(list(parts[0][0].values()))
    assert spec is not None
    notes = Notes()
    train, val, test = (kind.load(source, *part, spec, notes, survey) for part in parts)
    notices += notes.lines() if survey is None else []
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


def load_test(kind: Labels, spec: DataSpec, assignment: Assignment | None, elsewhere: bool) -> tuple[Split, list[str]]:
    """The run's own test images; or, if the data is `elsewhere` and is not the run's, those that it holds out.

    Other data that holds nothing out is tested whole. The notices come with it.
    """
    source, notes = open_source(kind), Notes()
    split = kind.load(source, *_limited(_test_part(source, kind, spec, assignment, elsewhere), kind), spec, notes, None)
    return split, [*source_notices(source), *notes.lines()]
