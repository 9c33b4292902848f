"""Deciding which images train, validate and test."""

from collections import Counter

import numpy as np

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.source import Part, Source
from filtra_cli.errors import InputError

# The keys of the images in each split.
Assignment = dict[str, list[str]]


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


def _carve(part: Part, count: float, seed: int) -> tuple[Part, Part]:
    """The rest, and about `count` images taken out. No class gives up its last image."""
    keys, left, taken = list(part), Counter(part.values()), set[str]()
    for position in stratified_order(list(part.values()), seed).tolist():
        key = keys[position]
        if len(taken) < max(1, round(count)) and left[part[key]] > 1:
            left[part[key]] -= 1
            taken.add(key)
    return {key: part[key] for key in keys if key not in taken}, {key: part[key] for key in keys if key in taken}


def assign(source: Source, config: DataConfig) -> Assignment:
    """The source's own splits, with missing ones taken from its training images.

    A source that holds out only one split is scored on it, whatever it is called.
    """
    train, val, test = source.part("train"), source.part("val"), source.part("test")
    total = len(train)
    if not train:
        raise InputError(f"{config.path} has no training images.")
    if not test:
        val, test = {}, val
    if not test:
        train, test = _carve(train, total * config.test_fraction, config.split_seed)
    if not val:
        train, val = _carve(train, total * config.val_fraction, config.split_seed)
    if not val or not test:
        raise InputError(f"{total} images are too few to train, validate and test on. Give each class at least three.")
    return {"train": list(train), "val": list(val), "test": list(test)}
