"""What a kind of label knows: how to read, split, survey, store and rotate itself.

The answers here suit one label for each image.
"""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.augment import Transforms
from filtra_cli.data.cache.loaded import FittedSplit, Split
from filtra_cli.data.discovery.arrays import ArraySource, holds_many
from filtra_cli.data.discovery.base import Part, Source, Untrainable
from filtra_cli.data.discovery.table import TableSource
from filtra_cli.data.splitting.splits import Assignment
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.tables.columns import Columns
from filtra_cli.errors import InputError
from filtra_cli.io.images import known_as, reader_for
from filtra_cli.io.images.npz import StoredArray
from filtra_cli.messages import WarningLog


class Description(NamedTuple):
    """`sizes` counts each class, and `facts` are more keys for the JSON of `inspect`."""

    spec: DataSpec
    sizes: dict[str, int]
    warnings: list[str]
    facts: dict[str, Any]


def require_arrays(path: Path) -> None:
    if not holds_many(path) and (path.suffix.lower() == ".zip" or not zipfile.is_zipfile(path)):
        archive = "neither a folder nor an .npz file. Unpack an archive, and pass its folder"
        raise InputError(f"{path} is {known_as(path) or archive}.")


class LabelReader:
    counted: ClassVar[str] = "images"  # what a class's size counts
    public: ClassVar[bool] = False  # whether the public data sets have these
    fitted: ClassVar[bool] = True  # whether the images are brought to one size

    def __init__(self, config: DataConfig) -> None:
        self.config = config

    # Reading

    def open(self, path: Path) -> Source:
        """The user's own data, with labels of this kind."""
        if path.is_file() and (holds_many(path) or not reader_for(path)):
            require_arrays(path)
            return ArraySource(path, self.config, self.beside)
        return TableSource(path, self.config, self) if self.config.labels else self.in_folder(path)

    def in_folder(self, root: Path) -> Source:
        """Pictures that come without a table."""
        raise Untrainable(f"Give the label of each image in {root} in a table, with --labels FILE.")

    def in_table(self, columns: Columns) -> dict[int, Any]:
        """The label in each line that has one."""
        return dict(columns.cells(columns.target()))

    def joined(self, first: Any, second: Any) -> Any:
        """The label of an image whose two rows differ, or `None` if it cannot have both."""
        return None

    def beside(self, images: StoredArray, labels: StoredArray | None) -> list[Any]:
        if labels is None:
            raise Untrainable(f"{images} has no labels beside it. Add them, or pass --task direction.")
        values = labels.read()
        return self.in_array(values.reshape(len(values), int(np.prod(values.shape[1:]))), labels)

    def in_array(self, rows: np.ndarray, array: StoredArray) -> list[Any]:
        """The label in each of an array's rows."""
        raise InputError(f"These labels cannot come from {array}. Give a folder of images, and a table.")

    # Splitting and surveying

    def strata(self, part: Part, statistics: DataStatistics | None) -> Part:
        """For each key a name. Every split gets its share of each name."""
        return dict.fromkeys(part, "")

    def describe(self, statistics: DataStatistics, spec: DataSpec, train: list[str]) -> Description:
        """The spec with what the labels add to it."""
        return Description(spec, {}, [], {})

    def audit(self, source: Source, assignment: Assignment) -> list[str]:
        """What would make the scores of this split mislead. It raises `Untrainable` if nothing could be learned."""
        return []

    def require_varied(self, labels: list[Any]) -> None:
        """Refuse the training labels that a limit has left, if they teach nothing."""

    def of_public(self, spec: DataSpec) -> DataSpec:
        return spec

    # Storing and turning

    def encode(self, labels: Sequence[Any], spec: DataSpec) -> np.ndarray:
        """A row of numbers for each label."""
        return np.array(labels, np.float64)

    def load(
        self,
        source: Source,
        part: Part,
        positions: np.ndarray,
        spec: DataSpec,
        notes: WarningLog,
        statistics: DataStatistics | None,
    ) -> Split:
        keys, labels = list(part), self.encode(list(part.values()), spec)
        images = statistics.fitted(keys, spec) if statistics else None
        return FittedSplit(source.load(keys, spec, notes) if images is None else images, labels, positions)

    def transformed(self, labels: np.ndarray, transforms: Transforms) -> np.ndarray:
        """What a network should say of images in these poses."""
        return labels


class ClassNames(LabelReader):
    """One class for each image, which is what every public data set has."""

    def in_array(self, rows: np.ndarray, array: StoredArray) -> list[Any]:
        labels = single_column(rows, array)
        if labels.dtype.kind in "US":
            return [name.decode("utf-8", "replace") if isinstance(name, bytes) else name for name in labels.tolist()]
        if not is_numeric(labels) or not (labels == labels // 1).all():
            raise InputError(f"{array} holds labels that are neither whole numbers nor text. Is it --task regress?")
        return [str(int(label)) for label in labels.tolist()]


def single_column(rows: np.ndarray, array: StoredArray) -> np.ndarray:
    if rows.shape[1] > 1:
        raise InputError(
            f"{array} has the shape {array.shape}: several labels for each image. Pass --task multilabel; "
            "or, for one-hot rows, save their argmax, shaped (N,)."
        )
    return rows[:, 0]


def is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "biuf" and bool(np.isfinite(values).all())
