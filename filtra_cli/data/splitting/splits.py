"""Deciding which images train, validate and test."""

import statistics
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.base import Part, Untrainable
from filtra_cli.data.split_names import SPLITS

# The keys of the images in each split.
Assignment = dict[str, list[str]]
# Sets of keys that must stay in one split.
RelatedGroups = Sequence[Sequence[str]]
Label = TypeVar("Label", bound=Hashable)
LOPSIDED = 3  # a class is rare if the largest has this many times its images
PLENTY = 500  # images, from which on three tenths can be spared


def stratified_order(labels: list[str], seed: int) -> np.ndarray:
    """A shuffle of positions of which every prefix holds the classes in proportion."""
    shuffled = np.random.RandomState(seed).permutation(len(labels))  # this generator's stream is frozen
    totals, seen = Counter(labels), Counter[str]()
    progress = np.empty(len(labels))
    for rank, position in enumerate(shuffled.tolist()):
        label = labels[position]
        progress[rank] = (seen[label] + 0.5) / totals[label]
        seen[label] += 1
    return shuffled[np.argsort(progress, kind="stable")]


def _units(part: Part, related: RelatedGroups) -> list[list[str]]:
    """The part's keys in sets that may not be divided. Bonds that share a key join up."""
    leaders: dict[str, str] = {}

    def leader(key: str) -> str:
        while (above := leaders.get(key, key)) != key:
            leaders[key] = key = leaders.get(above, above)
        return key

    for first, *others in related:
        for other in others:
            leaders[leader(other)] = leader(first)
    units: dict[str, list[str]] = {}
    for key in part:
        units.setdefault(leader(key), []).append(key)
    return list(units.values())


def rare_classes(labels: Iterable[Label]) -> set[Label]:
    counts = Counter(labels)
    most = max(counts.values())
    return {label for label, count in counts.items() if count * LOPSIDED <= most}


def by_rarest(labels: Mapping[str, Collection[str]]) -> Part:
    """Strata for images of several classes. Each goes by its rarest, so that rare classes reach every split."""
    counts = Counter(name for names in labels.values() for name in names)
    strata = {key: min(sorted(names), key=counts.__getitem__, default="") for key, names in labels.items()}
    sizes = Counter(strata.values())
    spread = 2 * len(sizes) > len(strata)  # each stratum keeps an image for training, and some must be left
    return {key: "" if spread and sizes[name] == 1 else name for key, name in strata.items()}


def _carve(part: Part, count: float, seed: int, related: RelatedGroups | None, spare: int) -> tuple[Part, Part]:
    """The rest, and about `count` images taken out. No class gives up its last image.

    Unless `related` is `None`, a rare class or one in groups is represented if it has `spare` units besides.
    """
    units, wanted = _units(part, related or []), max(1, round(count))
    labels = [part[unit[0]] if len(unit) == 1 else statistics.mode(map(part.__getitem__, unit)) for unit in units]
    order, totals = stratified_order(labels, seed).tolist(), Counter(part.values())
    left, taken = totals.copy(), set[str]()

    def take(unit: list[str]) -> None:
        going = Counter(map(part.__getitem__, unit))
        if unit[0] not in taken and all(left[label] > number for label, number in going.items()):
            left.subtract(going)
            taken.update(unit)

    for number in order:
        if len(units[number]) < 2 * (wanted - len(taken)):  # it brings us nearer to the count
            take(units[number])
    if related is not None:
        rare, pieces = rare_classes(part.values()), Counter(labels)
        for number in sorted(order, key=lambda number: len(units[number])):
            label = labels[number]
            needy = (label in rare or pieces[label] < totals[label] / 2) and pieces[label] > spare
            if not taken or (needy and left[label] == totals[label]):
                take(units[number])
    return {key: part[key] for key in part if key not in taken}, {key: part[key] for key in part if key in taken}


def _held(part: Part, seen: dict[str, str], related: RelatedGroups) -> dict[str, Part]:
    """The images that an earlier run has dealt, by split, each with its copies and its group."""
    held: dict[str, Part] = {split: {} for split in SPLITS}
    for unit in _units(part, related) if seen else ():
        if splits := [seen[key] for key in unit if key in seen]:
            held[min(splits, key=SPLITS.index)].update({key: part[key] for key in unit})
    return held


def assign(
    parts: dict[str, Part], config: DataConfig, related: RelatedGroups | None = None, seen: dict[str, str] | None = None
) -> Assignment:
    """The data's own splits, with missing ones taken from its training images, whose labels are the strata.

    With few images, an unset share shrinks: validation's fastest, since nothing can be chosen on a handful.
    Data that holds out only one split is scored on it, whatever it is called. Without `related`, not even an
    empty list of them, this is the split of format 1 and of the public data sets. The images that a network has
    `seen` keep their split, and only the others are dealt; there may then be none to test on.
    """
    train, val, test = (parts.get(split, {}) for split in SPLITS)
    whole, plenty, held = train, min(1, len(train) / PLENTY), _held(train, seen or {}, related or [])
    if not train:
        raise Untrainable(f"{config.path} has no training images.")
    if not test:
        val, test = {}, val
    shares = {"test": config.test_fraction or max(0.1, 0.2 * plenty), "val": config.val_fraction or 0.1 * plenty**2}
    new = {key: label for key, label in train.items() if not any(key in part for part in held.values())}
    splits, total = {"test": test, "val": val}, len(new)
    for (split, own), spare in zip(splits.items(), (2, 1), strict=True):
        if not own:
            count, dealt = total * shares[split], dict[str, Any]()
            if new and (count >= 0.5 or not held[split]):
                new, dealt = _carve(new, count, config.split_seed, related, spare)
            splits[split] = {key: whole[key] for key in whole if key in dealt or key in held[split]}
    train = {key: label for key, label in whole.items() if not any(key in part for part in splits.values())}
    if seen and not train:  # all were held out before, and some must now be learned from
        return assign(parts, config, related)
    if seen and not splits["val"]:
        train, splits["val"] = _carve(train, len(train) * shares["val"], config.split_seed, related, 1)
    if not splits["val"] or not (splits["test"] or seen):
        what = "images, with their copies and groups kept together," if related else "images"
        raise Untrainable(
            f"{len(whole)} {what} are too few to train, validate and test on. Give each class at least three."
        )
    return {"train": list(train), "val": list(splits["val"]), "test": list(splits["test"])}
