"""Giving each image of a source its split, so that nothing is tested that the network has learned from."""

from dataclasses import replace

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.discovery.base import Part, Source, spread
from filtra_cli.data.labels import LabelReader
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.splitting import audit
from filtra_cli.data.splitting.history import USES, History, unseen
from filtra_cli.data.splitting.splits import Assignment, assign
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.messages import some

_AREA_FRACTIONS = {"val": 0.08, "test": 0.2}  # 2 and 5 of the 25 areas into which a small scene is cut
_MAX_SCORED_AREAS = {"val": 24, "test": 256}  # since a slide has tens of thousands
_MAX_DROPPED_FRACTION = 0.5  # of a split, as copies of held-out images; beyond it the held-out ones go instead


def _strata_by_split(source: Source, reader: LabelReader, statistics: DataStatistics | None) -> dict[str, Part]:
    return {split: reader.strata(source.part(split), statistics) for split in SPLITS}


def _divide(source: Source, reader: LabelReader, statistics: DataStatistics, seen: dict[str, str]) -> Assignment:
    """Split the user's data. Duplicates and groups stay together, and images that were `seen` keep their split."""
    parts = _strata_by_split(source, reader, statistics)
    related = [*statistics.duplicates, *audit.declared_groups(source)]

    # Copies of the user's test images are dropped later, so they must not be drawn for validation.
    hashes = statistics.hashes()
    test_hashes = {hashes[key] for key in parts["test"] or parts["val"]}
    copies_of_test = [key for key in parts["train"] if hashes[key] in test_hashes]
    if len(copies_of_test) <= _MAX_DROPPED_FRACTION * len(parts["train"]):
        seen = dict.fromkeys(copies_of_test, "train") | seen

    config = source.config
    if not source.areas:
        return assign(parts, config, related, seen)
    config = replace(
        config,
        val_fraction=config.val_fraction or _AREA_FRACTIONS["val"],
        test_fraction=config.test_fraction or _AREA_FRACTIONS["test"],
    )
    assignment = assign(parts, config, related, seen)
    for split, max_areas in _MAX_SCORED_AREAS.items():
        assignment[split] = spread(assignment[split], max_areas)
    return assignment


def divide_as_stored(source: Source, reader: LabelReader, spec: DataSpec) -> Assignment:
    """The split of a public data set, or the one that an older run made without storing it."""
    related = None
    if not spec.reading.scale_by_file_type and source.fixed_spec is None:
        duplicates = DataStatistics(source, list(source.everything())).duplicates
        related = [*duplicates, *audit.declared_groups(source)]
    return assign(_strata_by_split(source, reader, None), source.config, related)


def left_out_warnings(source: Source, left_out: dict[str, list[str]], purpose: str) -> list[str]:
    """A warning for the keys of each earlier split that were left out of something, such as "the test"."""
    warnings = []
    for earlier_split, keys in left_out.items():
        names = some([source.name(key) for key in keys])
        warnings.append(
            f"Left {len(keys):,} image(s) out of {purpose}, as they or their copies are {USES[earlier_split]}: {names}."
        )
    return warnings


def _without_copies_of_held_out(assignment: Assignment, hashes: dict[str, int], seen: dict[str, str]) -> Assignment:
    """Where copies cross the user's own splits, the earlier split loses them, unless that would take most of it."""
    assignment = dict(assignment)
    for split, later_splits in (("val", ["test"]), ("train", ["val", "test"])):
        held_out = {hashes[key] for later_split in later_splits for key in assignment[later_split]}
        kept = [key for key in assignment[split] if hashes[key] not in held_out or seen.get(key) == split]
        dropped_count = len(assignment[split]) - len(kept)
        if dropped_count <= _MAX_DROPPED_FRACTION * len(assignment[split]):
            assignment[split] = kept
    return assignment


def assign_splits(
    source: Source,
    reader: LabelReader,
    statistics: DataStatistics,
    past: History | None,
    stored: Assignment | None = None,
) -> tuple[Assignment, History, list[str]]:
    """A new run's split, in which nothing is tested that the network will have learned from; its history; and warnings.

    Args:
        past: The history of the run that this one starts from.
        stored: The split that this run wrote before it was stopped.
    """
    hashes = statistics.hashes()
    past = past or History(source.config)
    seen = past.recognise(source, list(hashes), hashes)
    warnings = []
    if seen:
        warnings.append(f"{len(seen):,} image(s) are known from the run in --init, and keep their split.")

    with_copies = stored or _divide(source, reader, statistics, seen)
    assignment = _without_copies_of_held_out(with_copies, hashes, seen)
    dropped_count = sum(len(with_copies[split]) - len(assignment[split]) for split in SPLITS)
    if dropped_count:
        warnings.append(
            f"Left {dropped_count:,} image(s) out of training or validation, as they are copies of held-out ones."
        )

    seen_by_split = {split: [key for key in seen if seen[key] == split] for split in SPLITS}
    history = replace(past, reading=source.config)
    history = history.with_split(hashes, assignment).with_areas(source, assignment).with_split(hashes, seen_by_split)

    earliest_split = {key: history.hashes[hashes[key]] for key in hashes if hashes[key] in history.hashes}
    for split, purpose in (("val", "the validation"), ("test", "the test")):
        kept, left_out = unseen(assignment[split], earliest_split, split)
        if kept or split == "test":  # training cannot do without validation images
            assignment[split] = kept
            warnings += left_out_warnings(source, left_out, purpose)
    if not assignment["test"]:
        warnings.append("The network learns from every image, so none is left to test it on, and its score is null.")
    return assignment, history, warnings
