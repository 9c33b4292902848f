"""Stratified group splitting: deciding which images train, validate and test.

Here a `Part` maps each key to its stratum, which is as a rule its class. A unit is a list of keys that may not be
divided. Runs without a stored split repeat theirs from the seed, so the order of every step matters.
"""

import statistics
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.base import Part, Untrainable
from filtra_cli.data.split_names import SPLITS

# The keys of the images in each split.
Assignment = dict[str, list[str]]
# Sets of keys that must stay in one split.
RelatedGroups = Sequence[Sequence[str]]
Label = TypeVar("Label", bound=Hashable)

_RARE_RATIO = 3  # a class is rare if the largest has this many times its images
_ENOUGH_IMAGES = 500  # from which on the full default fractions can be spared
_TEST_FRACTION = 0.2
_MIN_TEST_FRACTION = 0.1
_VAL_FRACTION = 0.1
_LATER_SPLITS = {"test": 2, "val": 1}  # in the order in which they are taken: how many splits still need a unit


class TooFewImages(Untrainable):
    """There are not enough images, or groups of them, to fill three splits."""


def stratified_order(labels: list[str], seed: int) -> np.ndarray:
    """A shuffle of positions of which every prefix holds the classes in proportion."""
    shuffled = np.random.RandomState(seed).permutation(len(labels))  # NumPy never changes this generator's stream
    totals = Counter(labels)
    counts_so_far: Counter[str] = Counter()
    quantiles = np.empty(len(labels))  # of each image within its class
    for rank, position in enumerate(shuffled.tolist()):
        label = labels[position]
        quantiles[rank] = (counts_so_far[label] + 0.5) / totals[label]
        counts_so_far[label] += 1
    return shuffled[np.argsort(quantiles, kind="stable")]


def connected_units(keys: Iterable[str], related: RelatedGroups) -> list[list[str]]:
    """The keys in connected components, by union-find: groups that have a key in common are joined."""
    components = DisjointSet(key for group in related for key in group)
    for first, *others in related:
        for other in others:
            components.merge(first, other)
    units = defaultdict(list)
    for key in keys:
        components.add(key)
        units[components[key]].append(key)
    return list(units.values())


def rare_classes(labels: Iterable[Label]) -> set[Label]:
    """The classes that have at most a third as many images as the largest."""
    counts = Counter(labels)
    largest = max(counts.values())
    return {label for label, count in counts.items() if count * _RARE_RATIO <= largest}


def by_rarest(labels: Mapping[str, Collection[str]]) -> Part:
    """Strata for images of several classes. Each goes by its rarest, so that rare classes reach every split."""
    counts = Counter(name for names in labels.values() for name in names)
    strata = {key: min(sorted(names), key=counts.__getitem__, default="") for key, names in labels.items()}
    sizes = Counter(strata.values())
    if 2 * len(sizes) <= len(strata):
        return strata
    # Each stratum keeps an image for training. With so many strata too few would be left, so the single ones merge.
    return {key: "" if sizes[stratum] == 1 else stratum for key, stratum in strata.items()}


def _commonest_stratum(part: Part, unit: list[str]) -> str:
    if len(unit) == 1:  # a fast path for the common case
        return part[unit[0]]
    return statistics.mode(part[key] for key in unit)


def _hold_out(
    part: Part, count: float, seed: int, related: RelatedGroups | None, later_splits: int
) -> tuple[Part, Part]:
    """The images that remain, and about `count` that are held out. No stratum gives up its last image.

    Unless `related` is `None`, a stratum that is rare or mostly in groups gives at least one unit, provided that it
    keeps one for each of the `later_splits`.
    """
    units = connected_units(part, related or [])
    unit_strata = [_commonest_stratum(part, unit) for unit in units]
    order = stratified_order(unit_strata, seed).tolist()
    totals = Counter(part.values())
    remaining = totals.copy()
    held_out: set[str] = set()

    def take(unit: list[str]) -> None:
        if unit[0] in held_out:
            return
        leaving = Counter(part[key] for key in unit)
        if all(remaining[stratum] > number for stratum, number in leaving.items()):
            remaining.subtract(leaving)
            held_out.update(unit)

    target = max(1, round(count))
    for index in order:
        shortfall = target - len(held_out)
        if len(units[index]) < 2 * shortfall:  # taking it brings the count nearer to the target
            take(units[index])

    if related is not None:
        rare = rare_classes(part.values())
        unit_counts = Counter(unit_strata)
        for index in sorted(order, key=lambda index: len(units[index])):
            stratum = unit_strata[index]
            mostly_grouped = unit_counts[stratum] < totals[stratum] / 2
            can_spare_one = unit_counts[stratum] > later_splits
            unrepresented = remaining[stratum] == totals[stratum]
            is_needed = (stratum in rare or mostly_grouped) and can_spare_one and unrepresented
            if is_needed or not held_out:
                take(units[index])

    rest = {key: stratum for key, stratum in part.items() if key not in held_out}
    return rest, {key: stratum for key, stratum in part.items() if key in held_out}


def _inherited_splits(part: Part, seen: dict[str, str], related: RelatedGroups) -> dict[str, str]:
    """The split of each image that has one already. A whole unit gets the earliest split of any of its images."""
    inherited: dict[str, str] = {}
    if not seen:
        return inherited
    for unit in connected_units(part, related):
        splits = [seen[key] for key in unit if key in seen]
        if splits:
            inherited.update(dict.fromkeys(unit, min(splits, key=SPLITS.index)))
    return inherited


def requested_fractions(config: DataConfig) -> dict[str, float]:
    """The fractions to hold out that the config sets, by split. Those that it leaves to us are missing."""
    fractions = {"test": config.test_fraction, "val": config.val_fraction}
    return {split: fraction for split, fraction in fractions.items() if fraction is not None}


def _fractions(config: DataConfig, image_count: int) -> dict[str, float]:
    """The fractions to hold out. With few images the defaults shrink, and validation's does so fastest."""
    abundance = min(1, image_count / _ENOUGH_IMAGES)
    defaults = {"test": max(_MIN_TEST_FRACTION, _TEST_FRACTION * abundance), "val": _VAL_FRACTION * abundance**2}
    return defaults | requested_fractions(config)


def assign(
    parts: dict[str, Part], config: DataConfig, related: RelatedGroups | None = None, seen: dict[str, str] | None = None
) -> Assignment:
    """The data's own splits, with the missing ones taken from its training images.

    Data that holds out only one split is tested on it, whatever it is called. A fraction of 0 takes no images.

    Args:
        parts: The stratum of each image, by the split in which the data puts it.
        related: The groups that stay together. `None`, unlike an empty list, asks for the plain stratified split
            that public data sets have.
        seen: The images that keep the split which they have. There may then be none to test on.
    """
    candidates = parts.get("train", {})
    if not candidates:
        raise Untrainable(f"{config.path} has no training images.")
    held_out = {"test": parts.get("test", {}), "val": parts.get("val", {})}
    if not held_out["test"] and config.test_fraction != 0:
        held_out = {"test": held_out["val"], "val": {}}

    fractions = _fractions(config, len(candidates))
    inherited = _inherited_splits(candidates, seen or {}, related or [])
    unassigned = {key: stratum for key, stratum in candidates.items() if key not in inherited}
    new_count = len(unassigned)
    for split, later_splits in _LATER_SPLITS.items():
        if held_out[split]:
            continue
        count = new_count * fractions[split]
        drawn: Part = {}
        needs_images = count >= 0.5 or split not in inherited.values()
        if unassigned and fractions[split] and needs_images:
            unassigned, drawn = _hold_out(unassigned, count, config.split_seed, related, later_splits)
        held_out[split] = {key: candidates[key] for key in candidates if key in drawn or inherited.get(key) == split}

    val = held_out["val"]
    test = held_out["test"]
    train = {key: stratum for key, stratum in candidates.items() if key not in val and key not in test}
    if seen and not train:  # all were held out before, and some must now be learned from
        return assign(parts, config, related)
    if seen and fractions["val"] and not val:
        train, val = _hold_out(train, len(train) * fractions["val"], config.split_seed, related, _LATER_SPLITS["val"])
    lacks_val = fractions["val"] and not val
    lacks_test = fractions["test"] and not test and not seen
    if lacks_val or lacks_test:
        images = "images, with their copies and groups kept together," if related else "images"
        raise TooFewImages(
            f"{len(candidates)} {images} are too few to train, validate and test on. Give each class at least three."
        )
    return {"train": list(train), "val": list(val), "test": list(test)}
