"""No label at all: every image stands upright, and we rotate it ourselves."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, final

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.augment import Transforms
from filtra_cli.data.discovery.base import Part, Source
from filtra_cli.data.discovery.folders import FolderSource
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.tables.columns import Columns
from filtra_cli.io.images.npz import StoredArray
from filtra_cli.tasks.labels import Labels


@final
class Upright(Labels):
    public = True

    def in_folder(self, root: Path) -> Source:
        return FolderSource(root, self.config, needs_classes=False)

    def in_table(self, columns: Columns) -> dict[int, Any]:
        return {row.line: "" for row in columns.rows}

    def manifest_cell(self, label: Any) -> str:
        return ""

    def beside(self, images: StoredArray, labels: StoredArray | None) -> list[Any]:
        return [""] * images.shape[0]

    def strata(self, part: Part, statistics: DataStatistics | None) -> Part:
        """Class folders are not learned, but each split still gets its fraction of each."""
        return part

    def of_public(self, spec: DataSpec) -> DataSpec:
        return replace(spec, classes=())

    def encode(self, labels: Sequence[Any], spec: DataSpec) -> np.ndarray:
        return np.zeros(len(labels), np.int64)

    def transformed(self, labels: np.ndarray, transforms: Transforms) -> np.ndarray:
        """The unit vector (x, y) that "up" was rotated to. A flip, which comes first, leaves it alone."""
        return np.stack([-np.sin(transforms.angle), np.cos(transforms.angle)], 1).astype(np.float32)
