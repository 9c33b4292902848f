"""What every kind of data source offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.store import Images

SPLITS = ("train", "val", "test")
SPLIT_NAMES = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}

# Each image's key, which stays the same when the data set moves, and the name of its class ("" for none).
Part = dict[str, str]


class Labels(Enum):
    """The kinds of label that data can supply."""

    NONE = auto()
    CLASSES = auto()


class Source(ABC):
    @abstractmethod
    def part(self, split: str) -> Part:
        """The images that the source itself puts in a split. One with no splits has only `train`."""

    @abstractmethod
    def describe(self, config: DataConfig, keys: Sequence[str]) -> DataSpec:
        """The spec that suits these training images. Mean and spread may be left empty, to be measured."""

    @abstractmethod
    def load(self, keys: Sequence[str], spec: DataSpec) -> Images:
        """These images, fitted to the spec. Every one is decoded now, so a corrupt one is named at once."""

    def everything(self) -> Part:
        return {key: label for split in SPLITS for key, label in self.part(split).items()}


def row_keys(split: str, labels: Sequence[str]) -> Part:
    """The part of a source that holds arrays."""
    return {f"{split}/{row}": label for row, label in enumerate(labels)}


def rows_by_split(keys: Sequence[str]) -> dict[str, dict[int, int]]:
    """For keys from `row_keys`: in each split, the position among the keys of each row that is wanted."""
    wanted: dict[str, dict[int, int]] = {}
    for position, key in enumerate(keys):
        split, row = key.split("/")
        wanted.setdefault(split, {})[int(row)] = position
    return wanted
