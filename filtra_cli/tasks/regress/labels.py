"""One number for each image, in its own units."""

from dataclasses import replace
from typing import Any, final

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.augment import Transforms
from filtra_cli.data.discovery.base import Part, spread
from filtra_cli.data.labels import Description, is_numeric, single_column
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.tables.columns import Columns
from filtra_cli.errors import InputError
from filtra_cli.io.images.npz import StoredArray
from filtra_cli.tasks.labels import CONTACT_SHEET_IMAGES, Labels


@final
class Numbers(Labels):
    def in_table(self, columns: Columns) -> dict[int, Any]:
        return columns.numbers(columns.target())

    def in_array(self, rows: np.ndarray, array: StoredArray) -> list[Any]:
        labels = single_column(rows, array)
        if not is_numeric(labels):
            raise InputError(f"{array} holds text, NaN or infinity, where a number is needed for each image.")
        return labels.astype(np.float64).tolist()

    def describe(self, statistics: DataStatistics, spec: DataSpec, train: list[str]) -> Description:
        """Adds to the spec the mean and the standard deviation of the training labels."""
        labels = statistics.source.everything()
        train_labels = np.array([labels[key] for key in train])
        spec = replace(spec, target=(float(train_labels.mean()), float(train_labels.std())))
        label_range = [min(labels.values()), max(labels.values())]
        return Description(spec, {}, [], {"target": label_range})

    def require_varied(self, labels: list[Any]) -> None:
        if len(set(labels)) < 2:
            raise InputError(f"Every training image has the same number, {labels[0]:g}, so there is nothing to learn.")

    def transformed(self, labels: np.ndarray, transforms: Transforms) -> np.ndarray:
        """The targets, shaped (batch, 1). No transform changes them."""
        return labels[:, None].astype(np.float32)

    def examples(self, labels: Part, spec: DataSpec) -> list[str]:
        """From the smallest label to the largest."""
        return spread(sorted(labels, key=lambda key: labels[key]), CONTACT_SHEET_IMAGES)

    def caption(self, label: Any) -> str:
        return f"{label:g}"
