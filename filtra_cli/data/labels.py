"""How a kind of label is read, stratified, described, stored and rotated. Each task subclasses `LabelReader`."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.augment import Transforms
from filtra_cli.data.cache.loaded import FittedSplit, Split
from filtra_cli.data.discovery import manifest
from filtra_cli.data.discovery.arrays import ArraySource, holds_many
from filtra_cli.data.discovery.base import Part, Source, Untrainable
from filtra_cli.data.discovery.table import TableSource
from filtra_cli.data.splitting.splits import Assignment
from filtra_cli.data.statistics import DataStatistics
from filtra_cli.data.tables.columns import Columns
from filtra_cli.errors import InputError
from filtra_cli.io.images import describe_unsupported, format_name
from filtra_cli.io.images.npz import StoredArray
from filtra_cli.messages import WarningLog


class Description(NamedTuple):
    """What is known of some data.

    Attributes:
        sizes: How many images, pixels or objects each class has.
        facts: More keys for the JSON of `inspect`.
    """

    spec: DataSpec
    sizes: dict[str, int]
    warnings: list[str]
    facts: dict[str, Any]


def require_arrays(path: Path) -> None:
    """Refuse a file that does not hold arrays of images. An `.npz` file under another ending is accepted."""
    if holds_many(path):
        return
    if path.suffix.lower() != ".zip" and zipfile.is_zipfile(path):
        return
    what_it_is = (
        describe_unsupported(path) or "neither a folder nor an .npz file. Unpack an archive, and pass its folder"
    )
    raise InputError(f"{path} is {what_it_is}.")


class LabelReader:
    """The defaults suit one label for each image."""

    counted: ClassVar[str] = "images"  # what a class's size counts
    public: ClassVar[bool] = False  # whether the public data sets have labels of this kind
    fitted: ClassVar[bool] = True  # whether the images are brought to one size

    def __init__(self, config: DataConfig) -> None:
        self.config = config

    # Reading

    def open(self, path: Path) -> Source:
        """The user's own data, with labels of this kind."""
        if manifest.is_manifest(path):
            return TableSource(path, self.config, self)
        if path.is_file() and (holds_many(path) or not format_name(path)):
            require_arrays(path)
            return ArraySource(path, self.config, self.beside)
        if self.config.labels:
            return TableSource(path, self.config, self)
        return self.in_folder(path)

    def labels_file(self) -> str | None:
        """The file or folder in `data.labels`, if the labels of the opened source come from it."""
        return self.config.labels

    def in_folder(self, root: Path) -> Source:
        """A folder of images that comes without a table."""
        raise Untrainable(f"Give the label of each image in {root} in a table, with --labels FILE.")

    def in_table(self, columns: Columns) -> dict[int, Any]:
        """The label in each line of a table that has one."""
        return dict(columns.cells(columns.target()))

    def joined(self, first: Any, second: Any) -> Any:
        """The label of an image to which two rows give different ones, or `None` if it cannot have both."""
        return None

    def manifest_heading(self) -> str | None:
        """The heading of a manifest's column of labels, or `None` if it lists masks instead."""
        return "label" if self.fitted else None

    def manifest_cell(self, label: Any) -> str:
        """A label as text that `in_table` reads back."""
        return str(label)

    def beside(self, images: StoredArray, labels: StoredArray | None) -> list[Any]:
        """The label of each image in an array, from the array of labels that is stored beside it."""
        if labels is None:
            raise Untrainable(f"{images} has no labels beside it. Add them, or pass --task direction.")
        values = labels.read()
        return self.in_array(values.reshape(len(values), math.prod(values.shape[1:])), labels)

    def in_array(self, rows: np.ndarray, array: StoredArray) -> list[Any]:
        """The label in each of `rows`, which are the values of `array` shaped (image, value)."""
        raise InputError(f"These labels cannot come from {array}. Give a folder of images, and a table.")

    # Splitting and describing

    def require_suitable(self, source: Source) -> None:
        """Raise `Untrainable` if a new run's labels look like those of another task."""

    def strata(self, part: Part, statistics: DataStatistics | None) -> Part:
        """The stratum of each key. Every split gets its fraction of each stratum."""
        return dict.fromkeys(part, "")

    def describe(self, statistics: DataStatistics, spec: DataSpec, train: list[str]) -> Description:
        """The spec with what the labels add to it, such as the classes. `train` has the training images' keys."""
        return Description(spec, sizes={}, warnings=[], facts={})

    def audit(self, source: Source, assignment: Assignment) -> list[str]:
        """Warnings of what would make the scores mislead. It raises `Untrainable` if nothing can be learned."""
        return []

    def require_varied(self, labels: list[Any]) -> None:
        """Refuse the training labels that `data.limit` has left, if they teach nothing."""

    def of_public(self, spec: DataSpec) -> DataSpec:
        """A public data set's spec, adapted to labels of this kind."""
        return spec

    # Storing and rotating

    def encode(self, labels: Sequence[Any], spec: DataSpec) -> np.ndarray:
        """A row of numbers for each label."""
        return np.array(labels, np.float64)

    def load(
        self,
        source: Source,
        part: Part,
        positions: np.ndarray,
        spec: DataSpec,
        file_warnings: WarningLog,
        statistics: DataStatistics | None,
    ) -> Split:
        """Decode a split, with its images in the order of `part`. Those that `statistics` has fitted are reused."""
        keys = list(part)
        labels = self.encode(list(part.values()), spec)
        prefitted = statistics.fitted(keys, spec) if statistics else None
        images = source.load(keys, spec, file_warnings) if prefitted is None else prefitted
        return FittedSplit(images, labels, positions)

    def transformed(self, labels: np.ndarray, transforms: Transforms) -> np.ndarray:
        """The targets for images that are rotated and flipped by these transforms."""
        return labels


class ClassNames(LabelReader):
    """One class for each image, which is what every public data set has."""

    def in_array(self, rows: np.ndarray, array: StoredArray) -> list[Any]:
        labels = single_column(rows, array)
        if labels.dtype.kind == "U":
            return labels.tolist()
        if labels.dtype.kind == "S":
            return [name.decode("utf-8", "replace") for name in labels.tolist()]
        if not is_numeric(labels) or (labels != labels // 1).any():
            raise InputError(f"{array} holds labels that are neither whole numbers nor text. Is it --task regress?")
        return [str(int(label)) for label in labels.tolist()]


def single_column(rows: np.ndarray, array: StoredArray) -> np.ndarray:
    """The one label in each row. It is an error if there are several."""
    if rows.shape[1] > 1:
        raise InputError(
            f"{array} has the shape {array.shape}: several labels for each image. Pass --task multilabel; "
            "or, for one-hot rows, save their argmax, shaped (N,)."
        )
    return rows[:, 0]


def is_numeric(values: np.ndarray) -> bool:
    """Whether an array holds only finite real numbers or booleans."""
    return values.dtype.kind in "biuf" and bool(np.isfinite(values).all())
