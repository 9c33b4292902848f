"""One class for each image, by its name."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.discovery.base import Part, Source, Untrainable, spread
from filtra_cli.data.discovery.folders import FolderSource
from filtra_cli.data.labels import ClassNames, Description
from filtra_cli.data.splitting.splits import Assignment, rare_classes
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.errors import InputError
from filtra_cli.messages import some
from filtra_cli.tasks.labels import Labels

_MOST_SHOWN = 60


class Classes(Labels, ClassNames):
    public = True

    def in_folder(self, root: Path) -> Source:
        return FolderSource(root, self.config, named=True)

    def strata(self, part: Part, statistics: DataStatistics | None) -> Part:
        return part

    def describe(self, statistics: DataStatistics, spec: DataSpec, train: list[str]) -> Description:
        counts = Counter(statistics.source.everything().values())
        sizes = {name: counts[name] for name in statistics.source.class_order(counts)}
        return Description(replace(spec, classes=tuple(sizes)), sizes, [], {})

    def audit(self, source: Source, assignment: Assignment) -> list[str]:
        """Refuse training images of one class, and tell of classes that are rare, or absent from a split."""
        labels = source.everything()
        classes = set(labels.values())
        train, test = (Counter(labels[key] for key in assignment[split]) for split in ("train", "test"))
        absent = [f"'{name}'" for name in source.class_order(classes) if name not in train]
        if len(train) < 2:
            remedy = (
                f"Add some of {some(absent)}." if absent else "Add another, give --labels, or pass --task direction."
            )
            raise Untrainable(
                f"The training images of {source.config.path} have only one class, '{min(train)}'. {remedy}"
            )
        warnings = [f"No training image has the class {some(absent)}, so it cannot be learned."] if absent else []
        if untested := [f"'{name}'" for name in source.class_order(classes) if name not in test]:
            warnings.append(f"No test image has the class {some(untested)}, so the scores say nothing of it.")
        if rare_classes(train.elements()):
            (largest, most), *_, (rarest, least) = train.most_common()
            warnings.append(
                f"The classes are imbalanced: '{largest}' has {most:,} training images and the rare '{rarest}' "
                f"{least:,}. Judge by the balanced accuracy. Unless train.balance is never, classes are drawn equally "
                "often, and any choice of checkpoint goes by that score."
            )
        if len({name.casefold() for name in classes}) < len(classes):
            warnings.append("Some classes differ only in their capital letters, and are kept apart.")
        if len(classes) > 10 and all(re.fullmatch(r"[-+]?[0-9]+([.,][0-9]*)?", name) for name in classes):
            warnings.append(
                f"Each of the {len(classes):,} numbers is a class. If they are amounts, pass --task regress."
            )
        return warnings

    def require_varied(self, labels: list[Any]) -> None:
        if len(set(labels)) < 2:
            raise InputError(f"--limit leaves the training images only one class, '{labels[0]}'.")

    def encode(self, labels: Sequence[Any], spec: DataSpec) -> np.ndarray:
        numbers = {name: number for number, name in enumerate(spec.classes)}
        if unknown := set(labels) - numbers.keys():
            raise InputError(f"The data has the class '{min(unknown)}', which the network was not trained on.")
        return np.array([numbers[label] for label in labels], np.int64)

    def examples(self, known: Part, spec: DataSpec) -> list[str]:
        """Equally many of each class."""
        members: dict[str, list[str]] = {}
        for key, label in known.items():
            members.setdefault(label, []).append(key)
        each = next((count for count in (20, 10, 5, 2) if count * len(spec.classes) <= _MOST_SHOWN), 1)
        return [key for name in spec.classes[:_MOST_SHOWN] for key in spread(members[name], each)]
