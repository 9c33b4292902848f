"""Reading classes and splits from the folders that images lie in."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.manifest import Parts, Sample
from filtra_cli.data.split_names import SPLIT_NAMES, split_named_in
from filtra_cli.errors import InputError
from filtra_cli.messages import first_few
from filtra_cli.text import nfc

_NUMBERED_NAME = re.compile(r"[0-9]*[^0-9]+[0-9].*|[0-9]+[^0-9]+")  # as in day1, P007 or 40X


def _split_named_exactly(name: str) -> str | None:
    return SPLIT_NAMES.get(name.lower())


def wrapper_depth(images: Sequence[Parts]) -> int:
    """How many folders wrap all others, as those of an unpacked archive do. Loose images beside them do not count."""
    depth = 0
    while True:
        nested = [parts[depth:] for parts in images if len(parts) > depth + 1]
        tops = {parts[0] for parts in nested}
        if len(tops) != 1 or min(map(len, nested)) == 2 or _split_named_exactly(*tops):
            return depth
        depth += 1


def _splits_above_classes(root: Path, images: Sequence[Parts], literal: bool) -> list[Sample] | None:
    """The layout SPLIT/CLASS/image. A sample's label is as yet the folders below its split."""
    tops = {parts[0] for parts in images if len(parts) > 1}
    holds_folders = {parts[0] for parts in images if len(parts) > 2}
    splits = {top: _split_named_exactly(top) for top in tops}
    named_in_part = {top: split_named_in(top) for top in tops}
    if not literal and len(set(named_in_part.values()) - {None}) > 1:  # `train_station` alone is a class
        splits = named_in_part
    strays = sorted(top for top in tops if not splits[top])
    if strays and any(splits[top] for top in holds_folders):
        raise InputError(
            f"{root} has split folders, but also '{strays[0]}', which is no split. Move it; or, if all of them are "
            "classes, add --set data.class_level=1."
        )
    if strays or not tops:  # a class may happen to be called "train"
        return None
    samples = []
    for parts in images:
        if len(parts) > 1:
            repeats_split = not literal and len(parts) > 3 and parts[1] == parts[0]  # as an archive of it unpacks
            folders = parts[2:-1] if repeats_split else parts[1:-1]
            samples.append(Sample(parts, folders, splits[parts[0]]))
    return samples


def _splits_within_classes(images: Sequence[Parts]) -> list[Sample] | None:
    """The layout CLASS/SPLIT/image."""
    nested = [parts for parts in images if len(parts) > 1]
    splits = [split_named_in(parts[1]) if len(parts) > 2 else None for parts in nested]
    if None in splits or "train" not in splits:
        return None
    return [Sample(parts, (parts[0], *parts[2:-1]), split) for parts, split in zip(nested, splits, strict=True)]


def _require_one_level_of_classes(root: Path, samples: Sequence[Sample]) -> None:
    """Stop if every outer folder holds the same named folders, since either level may then be the classes."""
    inner_by_outer = defaultdict(set)
    for sample in samples:
        if len(sample.label) > 1:
            inner_by_outer[sample.label[0]].add(sample.label[1].casefold())
        elif sample.label:
            return
    if len(inner_by_outer) < 2:
        return
    inner, *others = inner_by_outer.values()
    if len(inner) < 2 or any(other != inner for other in others) or all(map(_NUMBERED_NAME.fullmatch, inner)):
        return
    raise InputError(
        f"In {root}, the classes may be {first_few(sorted(inner_by_outer))}, or {first_few(sorted(inner))}, which "
        "each of those holds. Add --set data.class_level=1 for the outer folders, or 2 for the inner. If the outer "
        "ones are splits, call them train, val and test."
    )


def read_class_folders(root: Path, images: Sequence[Parts], config: DataConfig, needs_classes: bool) -> list[Sample]:
    """A sample for each image but those that lie beside split folders. One in no class folder has an empty label."""
    tops_are_splits = all(split_named_in(parts[0]) for parts in images if len(parts) > 1)
    samples = None
    if tops_are_splits or not config.class_level:
        samples = _splits_above_classes(root, images, config.literal)
    if samples is None and not config.literal:
        samples = _splits_within_classes(images)
    if samples is None:
        samples = [Sample(parts, parts[:-1], "train") for parts in images]
    if needs_classes and not config.class_level and not config.literal:
        _require_one_level_of_classes(root, samples)
    level = config.class_level or 1
    return [sample._replace(label=nfc("".join(sample.label[level - 1 : level]))) for sample in samples]
