"""From a config and a kind of label to loaded splits."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filtra_cli.config.datasets import PUBLIC, DataSpec, default_spec
from filtra_cli.config.schema import Config, DataConfig
from filtra_cli.data.cache.loaded import Dataset, Split
from filtra_cli.data.discovery.base import Part, Source, spread
from filtra_cli.data.labels import ClassNames, Description, LabelReader, require_arrays
from filtra_cli.data.pixels.moments import pooled
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.data.public.rotated_mnist import RotatedMnistSource
from filtra_cli.data.public.sources import SAMPLE, PublicArraySource, PublicSource
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.splitting import audit
from filtra_cli.data.splitting.history import USES, History, unseen
from filtra_cli.data.splitting.splits import Assignment, assign, stratified_order
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.unlabelled import with_pool
from filtra_cli.errors import InputError
from filtra_cli.io.listing import skip_warnings
from filtra_cli.messages import WarningLog, some

_MOST_AREAS = {"val": 24, "test": 256}  # that are scored, since a slide has tens of thousands


def open_source(kind: LabelReader) -> Source:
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
        require_arrays(path)
        return PublicArraySource(path, config, ClassNames(config).beside)
    return (RotatedMnistSource if name == "rotmnist" else PublicSource)(path, config)


def source_warnings(source: Source) -> list[str]:
    return [*source.warnings, *skip_warnings(source.skipped)]


def divide(
    source: Source, kind: LabelReader, statistics: DataStatistics, seen: dict[str, str] | None = None
) -> Assignment:
    """Split the user's data. Copies and groups stay together."""
    parts, marks = {split: kind.strata(source.part(split), statistics) for split in SPLITS}, statistics.marks()
    tested = {marks[key] for key in parts["test"] or parts["val"]}
    copies = {key: "train" for key in parts["train"] if marks[key] in tested}  # which must not fill the validation
    held = (copies if 2 * len(copies) <= len(parts["train"]) else {}) | (seen or {})
    config = source.config
    if source.areas:
        config = replace(config, val_fraction=config.val_fraction or 0.08, test_fraction=config.test_fraction or 0.2)
    assignment = assign(parts, config, [*statistics.duplicates, *audit.declared_groups(source)], held)
    return assignment | {split: spread(assignment[split], most) for split, most in _MOST_AREAS.items() if source.areas}


def divide_as_stored(source: Source, kind: LabelReader, spec: DataSpec) -> Assignment:
    """The split of a public data set, or the one that a run of format 1 or 2 made."""
    parts, related = {split: kind.strata(source.part(split), None) for split in SPLITS}, None
    if not spec.reading.scale_by_file_type and source.fixed_spec is None:
        related = [*DataStatistics(source, list(source.everything())).duplicates, *audit.declared_groups(source)]
    return assign(parts, source.config, related)


def left_out_warnings(source: Source, left_out: dict[str, list[str]], of: str) -> list[str]:
    return [
        f"Left {len(keys):,} image(s) out of {of}, as they or their copies are {USES[use]}: "
        f"{some([*map(source.name, keys)])}."
        for use, keys in left_out.items()
    ]


def _without_copies(assignment: Assignment, marks: dict[str, int], seen: dict[str, str]) -> Assignment:
    """Where copies cross the user's own splits, the test set stays whole, unless that would take most of another."""
    result = dict(assignment)
    for split, later in (("val", ["test"]), ("train", ["val", "test"])):
        held = {marks[key] for name in later for key in result[name]}
        kept = [key for key in result[split] if marks[key] not in held or seen.get(key) == split]
        result[split] = kept if 2 * len(kept) >= len(result[split]) else result[split]
    return result


def assign_splits(
    source: Source, kind: LabelReader, statistics: DataStatistics, past: History | None, given: Assignment | None = None
) -> tuple[Assignment, History, list[str]]:
    """A new run's split, in which nothing is tested that the network will have learned from."""
    marks, past = statistics.marks(), past or History(source.config)
    seen = past.recognise(source, list(marks), marks)
    whole = given or divide(source, kind, statistics, seen)
    assignment = _without_copies(whole, marks, seen)
    history = replace(past, reading=source.config).with_split(marks, assignment).with_areas(source, assignment)
    history = history.with_split(marks, {split: [key for key in seen if seen[key] == split] for split in SPLITS})
    warnings = [f"{len(seen):,} image(s) are known from the run in --init, and keep their split."] * bool(seen)
    if spared := sum(len(whole[split]) - len(assignment[split]) for split in SPLITS):
        warnings.append(f"Left {spared:,} image(s) out of training or validation, as they are copies of held-out ones.")
    uses = {key: history.marks[mark] for key, mark in marks.items() if mark in history.marks}
    for split, name in (("val", "the validation"), ("test", "the test")):
        kept, left_out = unseen(assignment[split], uses, split)
        if kept or split == "test":
            assignment, warnings = assignment | {split: kept}, warnings + left_out_warnings(source, left_out, name)
    if not assignment["test"]:
        warnings.append("The network learns from every image, so none is left to test it on, and its score is null.")
    return assignment, history, warnings


def describe(statistics: DataStatistics, kind: LabelReader, train: list[str]) -> Description:
    """The spec for these training images, but for its mean and spread, and what else is known of the data."""
    spec, warnings = statistics.describe(train)
    found, copies = (
        kind.describe(statistics, spec, train),
        audit.duplicate_warnings(statistics.source, statistics.duplicates),
    )
    return found._replace(warnings=[*statistics.notes.lines(), *warnings, *copies, *found.warnings])


def _limited(part: Part, kind: LabelReader) -> tuple[Part, np.ndarray]:
    """What `data.limit` keeps of a split, and its places in the whole."""
    config, keys = kind.config, list(part)
    if config.limit is None or not part:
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


def _with_statistics(spec: DataSpec, split: Split, source: Source, keys: list[str], gaps: bool) -> DataSpec:
    """Fitted images no longer show which of their pixels were missing, so any such are read again."""
    images = (Scaled(image, spec) for _, image in source.read_images(keys, spec))
    mean, variance = pooled((1, scaled.moments) for scaled in images) if gaps else split.moments()
    std = np.sqrt(variance)
    return replace(spec, mean=tuple(mean.tolist()), std=tuple(np.where(std > 1e-6 * mean + 1e-12, std, 1).tolist()))


def load_dataset(
    config: Config,
    kind: LabelReader,
    assignment: Assignment | None = None,
    spec: DataSpec | None = None,
    history: History | None = None,
) -> Dataset:
    """All three splits. A resumed run passes what it stored, and a fine-tuned one its parent's `history`."""
    if config.data.name in PUBLIC:
        default_spec(config)
    source = open_source(kind)
    known, warnings, statistics = source.everything(), source_warnings(source), None
    spec = spec or (source.fixed_spec and kind.of_public(source.fixed_spec))
    for keys in (assignment or {}).values():
        _present(keys, known, config.data)
    if spec is None:
        statistics = DataStatistics(source, list(known), fit_early=config.data.limit is None and kind.fitted)
        assignment, history, dealt = assign_splits(source, kind, statistics, history, assignment)
        spec, _, described, _ = describe(statistics, kind, assignment["train"])
        warnings += described + dealt + kind.audit(source, assignment)
    assignment = assignment or divide_as_stored(source, kind, spec)
    areas = source.settle(assignment)
    parts, notes = [_limited(_present(assignment[split], known, config.data), kind) for split in SPLITS], WarningLog()
    if statistics is not None:
        kind.require_varied(list(parts[0][0].values()))
    train, val, test = (kind.load(source, *part, spec, notes, statistics) for part in parts)
    if statistics is None:
        warnings += notes.lines()
    else:
        spec = _with_statistics(
            spec, train, source, list(parts[0][0]), kind.fitted and bool(statistics.facts["gaps"].any())
        )
    data = Dataset(spec, assignment, train, val, test, warnings, source.remake, history, areas)
    return with_pool(data, config.data) if config.data.unlabelled else data


class Test(NamedTuple):
    """`left_out` counts images by the reason."""

    split: Split
    left_out: dict[str, int]
    warnings: list[str]


def load_test(
    kind: LabelReader, spec: DataSpec, assignment: Assignment | None, history: History | None, elsewhere: bool
) -> Test:
    """The run's own test images; or, of data `elsewhere`, those that it holds out, or else all.

    Whatever the network has learned from is left out.
    """
    source, notes = open_source(kind), WarningLog()
    known, keys = source.everything(), list(source.part("test") or source.part("val"))
    if assignment and not elsewhere:
        keys = assignment["test"]
    elif not keys:
        keys = list(known) if elsewhere or history else divide_as_stored(source, kind, spec)["test"]
    part, left_out = _present(keys, known, source.config), dict[str, list[str]]()
    if history is not None and source.fixed_spec is None:
        keys, left_out = unseen(keys, history.recognise(source, keys))
        part = {key: part[key] for key in keys}
    if assignment and all({*assignment[use]} <= {*left_out.get(use, ())} for use in ("train", "val")):  # it has moved
        _present(assignment["test"], known, source.config)
    warnings = left_out_warnings(source, left_out, "the score")
    if elsewhere and len(part) == len(known):
        warnings.append(f"{source.config.path} holds no images out, so all {len(known):,} are scored.")
    if elsewhere and history and not left_out and (labels := source.config.labels) and labels == history.reading.labels:
        warnings.append(f"The labels are still the run's own, {labels}. If these images have others, give --labels.")
    if left_out and history is not None and history.names:
        warnings.append(
            "The run does not record its images' content, and its data has gone. They are known by name alone."
        )
    source.settle({"test": list(part)})
    split = kind.load(source, *_limited(part, kind), spec, notes, None)
    return Test(
        split,
        {USES[use]: len(keys) for use, keys in left_out.items()},
        [*source_warnings(source), *warnings, *notes.lines()],
    )
