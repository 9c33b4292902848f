"""One class for each image, by its name."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any, final

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.discovery.base import Part, Source, Untrainable, spread
from filtra_cli.data.discovery.folders import FolderSource
from filtra_cli.data.labels import ClassNames, Description
from filtra_cli.data.split_names import SPLITS, words_of
from filtra_cli.data.splitting.splits import Assignment, rare_classes
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.tables.columns import Columns
from filtra_cli.data.tables.lists import list_among
from filtra_cli.data.tables.spelling import class_numbers, usual_spellings
from filtra_cli.errors import InputError
from filtra_cli.messages import first_few
from filtra_cli.tasks.labels import Labels

_CONTACT_SHEET_IMAGES = 60
_EXAMPLES_PER_CLASS = (20, 10, 5, 2)  # the first that fits on the contact sheet is used
_MAX_NUMERIC_CLASSES = 10  # the digits. More numbers than that may be amounts
_NUMBER = re.compile(r"[-+]?[0-9]+([.,][0-9]*)?([eE][-+]?[0-9]+)?")
_CLASS_WORDS = {"label", "labels", "class", "category", "id", "code"}  # in a heading


@final
class Classes(Labels, ClassNames):
    public = True

    def in_folder(self, root: Path) -> Source:
        return FolderSource(root, self.config, needs_classes=True)

    def in_table(self, columns: Columns) -> dict[int, Any]:
        column = columns.target()
        cells = columns.cells(column)
        if self.config.literal:
            return dict(cells)
        spellings = usual_spellings(cells.values(), columns.warnings)
        labels = {line: spellings[cell] for line, cell in cells.items()}
        listing = None if self.config.separator == "none" else list_among(set(labels.values()))
        if listing is not None:
            line = next(line for line, label in labels.items() if label == listing)
            raise InputError(
                f"{columns.where(line, column)}: '{listing}' seems to list several labels. If it does, pass "
                "--task multilabel. If it is one class, add --set data.separator=none."
            )
        return labels

    def require_suitable(self, source: Source) -> None:
        if self.config.literal or self.config.numeric_classes or isinstance(source, FolderSource):
            return
        counts = Counter(source.everything().values())
        if _look_like_amounts(counts, source.label_heading):
            raise Untrainable(
                f"The labels are {len(counts):,} different numbers, such as {first_few(list(counts))}, and look like "
                "amounts. If they are, pass --task regress, or for angles --task direction. If each is a class, add "
                "--set data.numeric_classes=true."
            )

    def strata(self, part: Part, statistics: DataStatistics | None) -> Part:
        return part

    def describe(self, statistics: DataStatistics, spec: DataSpec, train: list[str]) -> Description:
        counts = Counter(statistics.source.everything().values())
        sizes = {name: counts[name] for name in statistics.source.class_order(counts)}
        return Description(replace(spec, classes=tuple(sizes)), sizes, [], {})

    def audit(self, source: Source, assignment: Assignment) -> list[str]:
        """Refuse training images of one class, and warn of classes that are rare, or absent from a split."""
        labels = source.everything()
        classes = source.class_order(set(labels.values()))
        train_counts = Counter(labels[key] for key in assignment["train"])
        test_classes = {labels[key] for key in assignment["test"]}
        untrained = [f"'{name}'" for name in classes if name not in train_counts]
        untested = [f"'{name}'" for name in classes if name not in test_classes]

        if len(train_counts) < 2:
            remedy = "Add another, give --labels, or pass --task direction."
            if untrained:
                remedy = f"Add some of {first_few(untrained)}."
            raise Untrainable(
                f"The training images of {source.config.path} have only one class, '{min(train_counts)}'. {remedy}"
            )
        warnings = []
        if untrained:
            warnings.append(f"No training image has the class {first_few(untrained)}, so it cannot be learned.")
        if untested and assignment["test"]:
            warnings.append(f"No test image has the class {first_few(untested)}, so the scores say nothing of it.")
        if rare_classes(train_counts.elements()):
            warnings.append(_imbalance_warning(train_counts))
        return warnings

    def require_varied(self, labels: list[Any]) -> None:
        if len(set(labels)) < 2:
            raise InputError(f"--limit leaves the training images only one class, '{labels[0]}'.")

    def encode(self, labels: Sequence[Any], spec: DataSpec) -> np.ndarray:
        indices = class_numbers(set(labels), spec.classes)
        if unknown := set(labels) - indices.keys():
            raise InputError(f"The data has the class '{min(unknown)}', which the network was not trained on.")
        return np.array([indices[label] for label in labels], np.int64)

    def examples(self, labels: Part, spec: DataSpec) -> list[str]:
        """Equally many of each class."""
        keys_by_class = defaultdict(list)
        for key, label in labels.items():
            keys_by_class[label].append(key)
        fitting = [count for count in _EXAMPLES_PER_CLASS if count * len(spec.classes) <= _CONTACT_SHEET_IMAGES]
        per_class = max(fitting, default=1)
        keys = []
        for name in spec.classes[:_CONTACT_SHEET_IMAGES]:
            keys += spread(keys_by_class[name], per_class)
        return keys


def _imbalance_warning(counts: Counter[str]) -> str:
    by_size = counts.most_common()
    largest, largest_count = by_size[0]
    rarest, rarest_count = by_size[-1]
    return (
        f"The classes are imbalanced: '{largest}' has {largest_count:,} training images and the rare '{rarest}' "
        f"{rarest_count:,}. Judge by the balanced accuracy. Unless train.balance is never, classes are drawn equally "
        "often, and any choice of checkpoint goes by that score."
    )


def _look_like_amounts(counts: Counter[str], heading: str) -> bool:
    """Whether the labels are many numbers: fractions, mostly rare ones, or neither counted up nor called classes."""
    if len(counts) <= _MAX_NUMERIC_CLASSES or not all(map(_NUMBER.fullmatch, counts)):
        return False
    numbers = sorted(float(name.replace(",", ".")) for name in counts)
    if not all(number.is_integer() for number in numbers) or median(counts.values()) < len(SPLITS):
        return True
    are_counted_up = numbers[0] in (0, 1) and numbers[-1] - numbers[0] < len(numbers)
    return not are_counted_up and _CLASS_WORDS.isdisjoint(words_of(heading))
