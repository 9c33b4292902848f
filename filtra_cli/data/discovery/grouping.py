"""Finding groups, such as patients, by what a column, a level of folders or the start of the names holds.

Keeping images together cannot make a score too high, so this needs no flag. What it must avoid is taking an
attribute, such as a scanner or an age, for a group: few and large groups leave little to train on.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from itertools import groupby
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from filtra_cli.data.discovery.manifest import Sample
from filtra_cli.data.split_names import SPLITS, words_of
from filtra_cli.errors import InputError
from filtra_cli.messages import first_few

_MIN_GROUPS = 5  # so that holding out one for validation and one for the test leaves most of the data
_ID_WORDS = {"id", "uid", "no", "nr", "number"}
_NUMBER = re.compile(r"[-+]?[0-9]+([.,][0-9]*)?")
_FRACTION = re.compile(r"[-+]?[0-9]*[.,][0-9]*[1-9][0-9]*([eE].*)?")
_DIGIT = re.compile(r"[0-9]")
_NAME_PART = re.compile(r"[^-_ ]+")
_MAX_ID_PARTS = 4  # of a file's name, as in TCGA-A1-A0SB-01


class Candidate(NamedTuple):
    """A column, a level of folders or a part of the names, with a value for each sample.

    Attributes:
        values: An empty one joins no group.
        may_restart: Whether the user's own splits may each count from 1, so that a value in two of them is no leak.
    """

    name: str
    values: Sequence[str]
    may_restart: bool = False


def folder_candidates(samples: Sequence[Sample]) -> list[Candidate]:
    """Each level of the folders that the images lie in, from the innermost outwards."""
    depth = max(len(sample.image) for sample in samples) - 1
    candidates = []
    for level in range(1, depth + 1):
        names = [sample.image[-1 - level] if len(sample.image) > level else "" for sample in samples]
        candidates.append(Candidate("their folders", _with_class_if_numbered_anew(names, samples)))
    return candidates


def name_candidates(samples: Sequence[Sample]) -> list[Candidate]:
    """The shortest start of the files' names that is numbered, and makes enough groups: `P007` of `P007_slice3.png`."""
    names = [sample.image[-1] for sample in samples]
    part_ends = [[part.end() for part in _NAME_PART.finditer(name)][:-1] for name in names]  # the last counts images
    for count in range(_MAX_ID_PARTS):
        starts = [name[: ends[count]] if count < len(ends) else "" for name, ends in zip(names, part_ends, strict=True)]
        starts = [start if _DIGIT.search(start) else "" for start in starts]
        if _are_enough_for_splits(starts, samples) and _can_be_split(starts, samples):
            return [Candidate("the start of their names", starts, may_restart=True)]
    return []


def _are_enough_for_splits(values: Sequence[str], samples: Sequence[Sample]) -> bool:
    """Whether there are several values, and on average one of each class for each split."""
    classes = [sample.label if isinstance(sample.label, str) else "" for sample in samples]
    pairs = {(name, value) for name, value in zip(classes, values, strict=True) if value}
    return len(set(values) - {""}) >= _MIN_GROUPS and len(pairs) >= len(SPLITS) * len(set(classes))


def _with_class_if_numbered_anew(names: list[str], samples: Sequence[Sample]) -> list[str]:
    """Where each class has a few folders 1, 2 and 3 of its own, a folder is known by its class too."""
    is_short_series = len(SPLITS) <= len(set(names)) < _MIN_GROUPS and all(map(_DIGIT.search, names))
    if not is_short_series or not _has_classes(samples) or _keeps_to_one_label(names, samples):
        return names
    return [f"{sample.label}/{name}" for sample, name in zip(samples, names, strict=True)]


def _has_classes(samples: Sequence[Sample]) -> bool:
    return isinstance(samples[0].label, str | tuple) and len({sample.label for sample in samples}) > 1


def _determines(causes: Sequence[Hashable], effects: Sequence[Hashable]) -> bool:
    """Whether equal causes always have equal effects."""
    return len(set(zip(causes, effects, strict=True))) == len(set(causes))


def _keeps_to_one_label(values: Sequence[str], samples: Sequence[Sample]) -> bool:
    """Whether the images have different labels, but those of each value have the same."""
    labels = [sample.label for sample, value in zip(samples, values, strict=True) if value]
    return _determines([value for value in values if value], labels) and len({sample.label for sample in samples}) > 1


def _fewest_per_label(values: Sequence[str], samples: Sequence[Sample]) -> int:
    """The fewest distinct values that the images of one label have."""
    pairs = {(sample.label, value) for sample, value in zip(samples, values, strict=True) if value}
    return min(Counter(label for label, _ in pairs).values())


def _can_be_split(values: Sequence[str], samples: Sequence[Sample]) -> bool:
    """Whether some images share a value, but neither most images nor whole classes do."""
    largest = max(Counter(filter(None, values)).values(), default=0)
    if largest < 2 or 2 * largest > len(values):
        return False
    if not _has_classes(samples):
        return True
    filled_labels = [sample.label for sample, value in zip(samples, values, strict=True) if value]
    blank_labels = {sample.label for sample, value in zip(samples, values, strict=True) if not value}
    follows_class = _determines(filled_labels, list(filter(None, values))) and blank_labels.isdisjoint(filled_labels)
    return not follows_class


def _identifies_groups(candidate: Candidate, samples: Sequence[Sample]) -> bool:
    """Whether the values name things that were imaged several times, and are no measurements or attributes."""
    distinct = set(candidate.values) - {""}
    if any(map(_FRACTION.fullmatch, distinct)) or not _can_be_split(candidate.values, samples):
        return False
    are_numbered = all(map(_DIGIT.search, distinct))
    # Here a network could tell the label by knowing the group. A few words in each class are rather its kinds.
    keeps_to_one_label = _keeps_to_one_label(candidate.values, samples)
    if keeps_to_one_label and (are_numbered or _fewest_per_label(candidate.values, samples) >= len(SPLITS)):
        return True
    if len(distinct) < _MIN_GROUPS:
        return False
    are_codes = are_numbered and not any(map(_NUMBER.fullmatch, distinct))
    is_called_id = words_of(candidate.name)[-1] in _ID_WORDS
    come_in_runs = sum(1 for _ in groupby(filter(None, candidate.values))) == len(distinct)
    # Words may name people or categories. Categories have more images each than there are categories.
    may_be_categories = not are_numbered and len(distinct) ** 2 < len(samples)
    return are_codes or is_called_id or (come_in_runs and not may_be_categories)


def _crossing_value(values: Sequence[str], samples: Sequence[Sample]) -> str | None:
    """A value that has images in two of the data's own splits."""
    splits = defaultdict(set)
    for value, sample in zip(values, samples, strict=True):
        splits[value].add(sample.split or "train")
    return next((value for value in splits if value and len(splits[value]) > 1), None)


def _is_surely_an_id(values: Sequence[str], samples: Sequence[Sample]) -> bool:
    """Whether the values are numbered, and keep to one label although they repeat too often for chance."""
    distinct = set(values) - {""}
    repeats_often = 2 * len(distinct) <= sum(map(bool, values))
    return repeats_often and all(map(_DIGIT.search, distinct)) and _keeps_to_one_label(values, samples)


def _joined(first: Sequence[str], second: Sequence[str]) -> list[str]:
    """The groups of images that share a value in either list, by union-find. Each is named after one of its values."""
    components = DisjointSet()
    rows = []
    for pair in zip(first, second, strict=True):
        members = [(side, value) for side, value in enumerate(pair) if value]
        for member in members:
            components.add(member)
            components.merge(members[0], member)
        rows.append(members)
    names: dict[tuple[int, str], str] = {}  # by root. The count keeps equal values of the two lists apart
    for members in filter(None, rows):
        names.setdefault(components[members[0]], f"{members[-1][1]} ({len(names) + 1})")
    return [names[components[members[0]]] if members else "" for members in rows]


def with_groups(samples: list[Sample], candidates: Sequence[Candidate], warnings: list[str]) -> list[Sample]:
    """The samples with the groups that the candidates identify. It adds to `warnings` what was found."""
    groups: Sequence[str] = []
    origins = []
    for candidate in candidates:
        if not _identifies_groups(candidate, samples):
            continue
        crossing = _crossing_value(candidate.values, samples)
        if crossing is None:
            joined = _joined(groups, candidate.values) if groups else candidate.values
            if _can_be_split(joined, samples):
                groups = joined
                origins.append(candidate.name)
        elif not candidate.may_restart and _is_surely_an_id(candidate.values, samples):
            raise InputError(
                f"By {candidate.name}, the images of '{crossing}' belong together, but they lie in several splits, so "
                "a score would be too high. Correct the splits; or, if they are not related, pass --group-column none."
            )
    if not groups:
        return samples
    names = sorted(set(groups) - {""})
    warnings.append(
        f"By {' and '.join(dict.fromkeys(origins))}, the images form {len(names):,} group(s), and each stays in one "
        f"split: {first_few(names)}. If they are not related, pass --group-column none."
    )
    return [sample._replace(group=group or None) for sample, group in zip(samples, groups, strict=True)]
