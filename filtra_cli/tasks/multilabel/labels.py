"""Any number of classes for each image, none included. A label is the sorted tuple of their names."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.augment import Transforms
from filtra_cli.data.discovery.base import Part, Source, Untrainable, spread
from filtra_cli.data.labels import Description, is_numeric
from filtra_cli.data.split_names import SPLITS
from filtra_cli.data.splitting.splits import Assignment, by_rarest
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.tables.columns import Columns
from filtra_cli.data.tables.sets import read_sets
from filtra_cli.errors import InputError
from filtra_cli.io.images.npz import StoredArray
from filtra_cli.messages import some
from filtra_cli.tasks.labels import Labels


def _natural(name: str) -> tuple[int, str]:
    return int(name) if re.fullmatch(r"[0-9]{1,18}", name) else -1, name


def _counts(labels: Iterable[tuple[str, ...]]) -> Counter[str]:
    return Counter(chain.from_iterable(labels))


class LabelSets(Labels):
    def in_table(self, columns: Columns) -> dict[int, Any]:
        return {line: tuple(sorted(names)) for line, names in read_sets(columns).items()}

    def joined(self, first: Any, second: Any) -> Any:
        """A table may have a row for each of an image's labels."""
        return tuple(sorted({*(first or ()), *(second or ())}))

    def in_array(self, rows: np.ndarray, array: StoredArray) -> list[Any]:
        if not is_numeric(rows) or not np.isin(rows, (0, 1)).all():
            raise InputError(f"{array} must have a row for each image, with a 0 or a 1 for each label.")
        return [tuple(sorted(map(str, np.flatnonzero(row)))) for row in rows]

    def strata(self, part: Part, statistics: DataStatistics | None) -> Part:
        return by_rarest(part)

    def describe(self, statistics: DataStatistics, spec: DataSpec, train: list[str]) -> Description:
        labels = statistics.source.everything().values()
        counts = _counts(labels)
        sizes = {name: counts[name] for name in sorted(counts, key=_natural)}
        spec = replace(spec, classes=tuple(sizes), thresholds=(0.5,) * len(sizes))
        return Description(spec, sizes, [], {"without_label": sum(not names for names in labels)})

    def audit(self, source: Source, assignment: Assignment) -> list[str]:
        labels, warnings = source.everything(), []
        train, _, test = (_counts(labels[key] for key in assignment[split]) for split in SPLITS)
        if len({labels[key] for key in assignment["train"]}) < 2:
            raise Untrainable(
                f"All training images of {self.config.path} have the same labels, so nothing can be learned."
            )
        for counts, name, result in ((train, "training", "it cannot be learned"), (test, "test", "it has no score")):
            if absent := [f"'{label}'" for label in sorted(_counts(labels.values())) if label not in counts]:
                warnings.append(f"No {name} image has the label {some(absent)}, so {result}.")
        if max(map(len, labels.values())) == 1:
            warnings.append("No image has more than one label. If a cell lists several, name data.separator.")
        return warnings

    def encode(self, labels: Sequence[Any], spec: DataSpec) -> np.ndarray:
        if unknown := _counts(labels).keys() - set(spec.classes):
            raise InputError(f"The data has the label '{min(unknown)}', which the network was not trained on.")
        numbers, rows = (
            {name: n for n, name in enumerate(spec.classes)},
            np.zeros((len(labels), len(spec.classes)), bool),
        )
        for row, names in zip(rows, labels, strict=True):
            row[[numbers[name] for name in names]] = True
        return rows

    def transformed(self, labels: np.ndarray, transforms: Transforms) -> np.ndarray:
        return labels.astype(np.float32)

    def examples(self, known: Part, spec: DataSpec) -> list[str]:
        return spread(sorted(known, key=self.strata(known, None).__getitem__), 40)

    def caption(self, label: Any) -> str:
        return "\n".join([*label[:5], *[f"and {len(label) - 5} more"] * (len(label) > 5)]) or "(no label)"
