"""What a kind of label knows: how to read, split, survey, store, turn and draw itself.

The answers here suit one label for each image.
"""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.batches.augment import Poses
from filtra_cli.data.batches.loaded import FittedSplit, Split
from filtra_cli.data.pixels import fitting
from filtra_cli.data.readers import known_as, reader_for
from filtra_cli.data.readers.npz import StoredArray
from filtra_cli.data.sources.arrays import ArraySource, holds_many
from filtra_cli.data.sources.base import Part, Source, Untrainable, spread
from filtra_cli.data.sources.table import TableSource
from filtra_cli.data.survey.pictures import Survey
from filtra_cli.data.survey.splits import Assignment
from filtra_cli.data.tables.columns import Columns
from filtra_cli.errors import InputError
from filtra_cli.notices import Notes


class Description(NamedTuple):
    """`sizes` counts each class, and `facts` are more keys for the JSON of `inspect`."""

    spec: DataSpec
    sizes: dict[str, int]
    notices: list[str]
    facts: dict[str, Any]


def require_arrays(path: Path) -> None:
    if not holds_many(path) and (path.suffix.lower() == ".zip" or not zipfile.is_zipfile(path)):
        archive = "neither a folder nor an .npz file. Unpack an archive, and pass its folder"
        raise InputError(f"{path} is {known_as(path) or archive}.")


class Labels:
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

    def strata(self, part: Part, survey: Survey | None) -> Part:
        """For each key a name. Every split gets its share of each name."""
        return dict.fromkeys(part, "")

    def describe(self, survey: Survey, spec: DataSpec, train: list[str]) -> Description:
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
        self, source: Source, part: Part, positions: np.ndarray, spec: DataSpec, notes: Notes, survey: Survey | None
    ) -> Split:
        keys, labels = list(part), self.encode(list(part.values()), spec)
        images = survey.fitted(keys, spec) if survey else None
        return FittedSplit(source.load(keys, spec, notes) if images is None else images, labels, positions)

    def posed(self, labels: np.ndarray, poses: Poses) -> np.ndarray:
        """What a network should say of images in these poses."""
        return labels

    # Drawing

    def examples(self, known: Part, spec: DataSpec) -> list[str]:
        """The keys to show."""
        return spread(list(known), 40)

    def caption(self, label: Any) -> str:
        return str(label)

    def arrows(self, label: Any) -> list[float]:
        """The directions to draw from the image's middle, in degrees counter-clockwise from up."""
        return []

    def draw(self, source: Source, spec: DataSpec, path: Path) -> None:
        """A contact sheet: some of the images as the network would get them, each with its label."""
        from filtra_cli.drawing.sheets import Example, draw_examples

        known = source.everything()
        keys = self.examples(known, spec)
        pictures = {position: fitting.fit(picture, spec) for position, picture in source.pictures(keys)}
        examples = [
            Example(
                fitting.to_unit(pictures[position]).numpy(),
                (self.caption(known[key]), Path(source.name(key)).name),
                self.arrows(known[key]),
            )
            for position, key in enumerate(keys)
        ]
        draw_examples(examples, spec, f"{len(keys)} of {len(known):,} images, at {spec.size}×{spec.size}", path)


def single_column(rows: np.ndarray, array: StoredArray) -> np.ndarray:
    if rows.shape[1] > 1:
        raise InputError(
            f"{array} has the shape {array.shape}: several labels for each image. Pass --task multilabel; "
            "or, for one-hot rows, save their argmax, shaped (N,)."
        )
    return rows[:, 0]


def is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "biuf" and bool(np.isfinite(values).all())
