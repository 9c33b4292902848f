"""Giving each image of a source its split, so that nothing is tested that the network has learned from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.datasets.earlier import NewImages, splits_of_relatives
from filtra_cli.data.discovery.base import Part, Source, Untrainable, spread
from filtra_cli.data.labels import LabelReader
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.splitting import audit
from filtra_cli.data.splitting.history import USES, History, unseen
from filtra_cli.data.splitting.relations import Relations, relatives, sets_by_value
from filtra_cli.data.splitting.splits import (
    Assignment,
    RelatedGroups,
    TooFewImages,
    assign,
    connected_units,
    requested_fractions,
)
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.messages import first_few

_AREA_FRACTIONS = {"val": 0.08, "test": 0.2}  # 2 and 5 of the 25 areas into which a small scene is cut
_MAX_SCORED_AREAS = {"val": 24, "test": 256}  # since a slide has tens of thousands
_MAX_DROPPED_FRACTION = 0.5  # of a split, as copies of held-out images; beyond it the held-out ones go instead


def _strata_by_split(source: Source, reader: LabelReader, statistics: DataStatistics | None) -> dict[str, Part]:
    return {split: reader.strata(source.part(split), statistics) for split in SPLITS}


def group_numbers(keys: list[str], statistics: DataStatistics) -> np.ndarray:
    """A number for each key, from 0, which related images have in common. Only these images are compared."""
    groups = statistics.source.groups
    hashes = statistics.hashes()
    declared = sets_by_value({key: groups[key] for key in keys if key in groups})
    duplicates = sets_by_value({key: hashes[key] for key in keys})
    relations = statistics.relation_finder.among(keys, len(statistics.source.everything()))
    related = [*duplicates, *relations.groups(declared)]
    number_by_key = {key: number for number, unit in enumerate(connected_units(keys, related)) for key in unit}
    return np.array([number_by_key[key] for key in keys], np.int64)


def _too_related(problem: str, relations: Relations) -> Untrainable:
    message = f"{problem} Related images must stay in one split, and the data has {relations.summary()}."
    if relations.patients or relations.overlaps:
        message += " If patient IDs and overlaps are not to count, pass --group-column none."
    return Untrainable(message)


def _too_few_groups(source: Source) -> Untrainable:
    groups = [f"'{group}'" for group in sorted(set(source.groups.values()))]
    return Untrainable(
        f"The images form {len(groups)} group(s), {first_few(groups)}, which are too few to train, validate and test "
        "on, as each stays in one split. If a group's images are not related, pass --group-column none."
    )


def _divide(
    source: Source, reader: LabelReader, statistics: DataStatistics, relations: Relations, seen: dict[str, str]
) -> Assignment:
    """Split the user's data. Related images stay together, and those that were `seen` keep their split."""
    parts = _strata_by_split(source, reader, statistics)
    tile_groups = relations.tile_groups({key: stratum for part in parts.values() for key, stratum in part.items()})
    groups = relations._replace(overlaps=tile_groups).groups(audit.declared_groups(source))
    related = [*statistics.duplicates, *groups]

    # Relatives of the user's test images are dropped later, so they must not be drawn for validation.
    related_to_test = relatives(parts["test"] or parts["val"], [*statistics.duplicates, *relations.links()])
    to_be_dropped = [key for key in parts["train"] if key in related_to_test]
    if len(to_be_dropped) <= _MAX_DROPPED_FRACTION * len(parts["train"]):
        seen = dict.fromkeys(to_be_dropped, "train") | seen

    config = source.config
    if source.areas:
        fractions = _AREA_FRACTIONS | requested_fractions(config)
        config = replace(config, val_fraction=fractions["val"], test_fraction=fractions["test"])
    try:
        assignment = assign(parts, config, related, seen)
    except TooFewImages as error:
        if source.groups and not source.areas:
            raise _too_few_groups(source) from error
        if not relations.links():
            raise
        raise _too_related(str(error), relations) from error
    if source.areas:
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


def warn_of_left_out(source: Source, left_out: dict[str, list[str]], purpose: str) -> None:
    """Warn of the keys of each earlier split that were left out of something, such as "the test"."""
    for earlier_split, keys in left_out.items():
        names = first_few([source.name(key) for key in keys])
        source.warn(
            f"Left {len(keys):,} image(s) out of {purpose}, as they or related ones are {USES[earlier_split]}: {names}."
        )


def warn_of_relatives(source: Source, keys: list[str]) -> None:
    """Warn of new images that are treated as the ones that they are related to."""
    if keys:
        source.warn(
            f"{len(keys):,} new image(s), such as {source.name(keys[0])}, are near copies of the run's own, overlap "
            "them, or share their group or patient. With --group-column none, only copies count."
        )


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


def _without_relatives_across_splits(
    assignment: Assignment, links: RelatedGroups, hashes: dict[str, int], seen: dict[str, str]
) -> Assignment:
    """Where related images lie in two splits, the earlier split loses them, or the later if that would take most of it.

    Exact copies stay in the later split, as the history finds and reports those.
    """
    assignment = dict(assignment)
    for earlier, later in (("train", "test"), ("val", "test"), ("train", "val")):
        related_to_later = relatives(assignment[later], links)
        kept = [key for key in assignment[earlier] if key not in related_to_later or seen.get(key) == earlier]
        if len(assignment[earlier]) - len(kept) <= _MAX_DROPPED_FRACTION * len(assignment[earlier]):
            assignment[earlier] = kept
        related_to_earlier = relatives(assignment[earlier], links)
        earlier_hashes = {hashes[key] for key in assignment[earlier]}
        kept = [key for key in assignment[later] if key not in related_to_earlier or hashes[key] in earlier_hashes]
        if kept or later == "test":  # training cannot do without validation images
            assignment[later] = kept
    return assignment


def _image_count(assignment: Assignment) -> int:
    return sum(len(keys) for keys in assignment.values())


def _new_split(source: Source, reader: LabelReader, statistics: DataStatistics, seen: dict[str, str]) -> Assignment:
    """A split in which no test image has a relative in another split."""
    hashes = statistics.hashes()
    relations = statistics.relation_finder.among(list(hashes), len(hashes))
    # Exact copies have rules and warnings of their own.
    inexact_copies = [keys for keys in relations.near_copies if len({hashes[key] for key in keys}) > 1]
    relations = relations._replace(near_copies=inexact_copies)
    if relations.links():
        source.warn(f"Related images are kept in one split: {relations.summary()}.")

    divided = _divide(source, reader, statistics, relations, seen)
    without_copies = _without_copies_of_held_out(divided, hashes, seen)
    dropped_count = _image_count(divided) - _image_count(without_copies)
    if dropped_count:
        source.warn(
            f"Left {dropped_count:,} image(s) out of training or validation, as they are copies of held-out ones."
        )

    assignment = _without_relatives_across_splits(without_copies, relations.links(), hashes, seen)
    if without_copies["test"] and not assignment["test"]:
        example = source.name(without_copies["test"][0])
        raise _too_related(f"Every test image, such as {example}, is related to one that is learned from.", relations)
    dropped_count = _image_count(without_copies) - _image_count(assignment)
    if dropped_count:
        source.warn(f"Left {dropped_count:,} image(s) out, as they are related to images in another split.")
    return assignment


def assign_splits(
    source: Source,
    reader: LabelReader,
    statistics: DataStatistics,
    past: History | None,
    stored: Assignment | None = None,
    earlier_data: Sequence[LabelReader] = (),
) -> tuple[Assignment, History]:
    """A new run's split, in which nothing is tested that the network will have learned from; and its history.

    Args:
        past: The history of the run that this one starts from.
        stored: The split that this run wrote before it was stopped.
        earlier_data: The data of the runs that `past` tells of.
    """
    reader.require_suitable(source)
    hashes = statistics.hashes()
    past = past or History(source.config)
    seen = past.recognise(source, list(hashes), hashes)
    if seen:
        source.warn(f"{len(seen):,} image(s) are known from the run in --init, and keep their split.")
    related = splits_of_relatives(NewImages(source, hashes, statistics.relation_finder), seen, past, earlier_data)
    warn_of_relatives(source, list(related))
    seen |= related

    if stored:
        assignment = _without_copies_of_held_out(stored, hashes, seen)
    else:
        assignment = _new_split(source, reader, statistics, seen)

    seen_by_split = {split: [key for key in seen if seen[key] == split] for split in SPLITS}
    history = replace(past, reading=source.config)
    history = history.with_split(hashes, assignment).with_areas(source, assignment).with_split(hashes, seen_by_split)

    earliest_split = {key: history.hashes[hashes[key]] for key in hashes if hashes[key] in history.hashes}
    for split, purpose in (("val", "the validation"), ("test", "the test")):
        kept, left_out = unseen(assignment[split], earliest_split, split)
        if kept or split == "test":  # training cannot do without validation images
            assignment[split] = kept
            warn_of_left_out(source, left_out, purpose)
    if not assignment["test"] and source.config.test_fraction != 0:
        source.warn("The network learns from every image, so none is left to test it on, and its score is null.")
    return assignment, history
