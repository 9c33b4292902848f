"""Any number of classes for each image, none included. A label is the sorted tuple of their names."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, final

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.augment import Transforms
from filtra_cli.data.discovery.base import Part, Source, Untrainable, spread
from filtra_cli.data.labels import Description, is_numeric
from filtra_cli.data.splitting.splits import Assignment, by_rarest
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.tables.columns import Columns
from filtra_cli.data.tables.sets import read_sets
from filtra_cli.data.tables.spelling import class_numbers
from filtra_cli.errors import InputError
from filtra_cli.io.images.npz import StoredArray
from filtra_cli.messages import first_few
from filtra_cli.tasks.labels import CONTACT_SHEET_IMAGES, Labels
from filtra_cli.tasks.multilabel.thresholds import DEFAULT_THRESHOLD

_MAX_CAPTION_LINES = 5


def _words_then_numbers(name: str) -> tuple[int, str]:
    """A sort key that puts words first, in alphabetical order, and then whole numbers by their value."""
    if re.fullmatch(r"[0-9]{1,18}", name):
        return int(name), name
    return -1, name


def _class_counts(labels: Iterable[tuple[str, ...]]) -> Counter[str]:
    return Counter(chain.from_iterable(labels))


@final
class LabelSets(Labels):
    def in_table(self, columns: Columns) -> dict[int, Any]:
        return {line: tuple(sorted(names)) for line, names in read_sets(columns).items()}

    def joined(self, first: Any, second: Any) -> Any:
        """A table may have a row for each of an image's classes."""
        names = set(first or ()) | set(second or ())
        return tuple(sorted(names))

    def manifest_cell(self, label: Any) -> str:
        return json.dumps(label, ensure_ascii=False)

    def in_array(self, rows: np.ndarray, array: StoredArray) -> list[Any]:
        """A class is named by the number of its column."""
        if not is_numeric(rows) or not np.isin(rows, (0, 1)).all():
            raise InputError(f"{array} must have a row for each image, with a 0 or a 1 for each label.")
        return [tuple(sorted(map(str, np.flatnonzero(row)))) for row in rows]

    def strata(self, part: Part, statistics: DataStatistics | None) -> Part:
        return by_rarest(part)

    def describe(self, statistics: DataStatistics, spec: DataSpec, train: list[str]) -> Description:
        labels = statistics.source.everything().values()
        counts = _class_counts(labels)
        sizes = {name: counts[name] for name in sorted(counts, key=_words_then_numbers)}
        spec = replace(spec, classes=tuple(sizes), thresholds=(DEFAULT_THRESHOLD,) * len(sizes))
        without_label = sum(not names for names in labels)
        return Description(spec, sizes, [], {"without_label": without_label})

    def audit(self, source: Source, assignment: Assignment) -> list[str]:
        labels = source.everything()
        train_labels = [labels[key] for key in assignment["train"]]
        if len(set(train_labels)) < 2:
            raise Untrainable(
                f"All training images of {self.config.path} have the same labels, so nothing can be learned."
            )
        classes = sorted(_class_counts(labels.values()))
        train_counts = _class_counts(train_labels)
        test_counts = _class_counts(labels[key] for key in assignment["test"])

        warnings = []
        if untrained := [f"'{name}'" for name in classes if name not in train_counts]:
            warnings.append(f"No training image has the label {first_few(untrained)}, so it cannot be learned.")
        untested = [f"'{name}'" for name in classes if name not in test_counts]
        if untested and assignment["test"]:
            warnings.append(f"No test image has the label {first_few(untested)}, so it has no score.")
        if max(map(len, labels.values())) == 1:
            warnings.append("No image has more than one label. If a cell lists several, name data.separator.")
        return warnings

    def encode(self, labels: Sequence[Any], spec: DataSpec) -> np.ndarray:
        """Multi-hot booleans, shaped (image, class)."""
        columns = class_numbers(_class_counts(labels), spec.classes)
        if unknown := _class_counts(labels).keys() - columns.keys():
            raise InputError(f"The data has the label '{min(unknown)}', which the network was not trained on.")
        multi_hot = np.zeros((len(labels), len(spec.classes)), bool)
        for row, names in enumerate(labels):
            multi_hot[row, [columns[name] for name in names]] = True
        return multi_hot

    def transformed(self, labels: np.ndarray, transforms: Transforms) -> np.ndarray:
        return labels.astype(np.float32)

    def examples(self, labels: Part, spec: DataSpec) -> list[str]:
        """In the order of each image's rarest class."""
        rarest = by_rarest(labels)
        return spread(sorted(labels, key=lambda key: rarest[key]), CONTACT_SHEET_IMAGES)

    def caption(self, label: Any) -> str:
        lines = list(label[:_MAX_CAPTION_LINES])
        if len(label) > _MAX_CAPTION_LINES:
            lines.append(f"and {len(label) - _MAX_CAPTION_LINES} more")
        return "\n".join(lines) or "(no label)"
