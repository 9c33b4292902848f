"""From a config to loaded splits."""

import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from filtra_cli.config.datasets import PUBLIC, DataSpec, default_spec
from filtra_cli.config.schema import Config
from filtra_cli.data.arrays import ArraySource
from filtra_cli.data.folders import FolderSource
from filtra_cli.data.pixels import to_unit
from filtra_cli.data.public import SAMPLE, PublicArraySource, PublicSource
from filtra_cli.data.source import SPLITS, Labels, Part, Source
from filtra_cli.data.splits import Assignment, assign, stratified_order
from filtra_cli.data.store import Images
from filtra_cli.errors import InputError

_PIECE = 64


@dataclass(frozen=True)
class Split:
    """`positions` are the images' places in the split before any limit; they fix how test images are turned."""

    images: Images
    labels: np.ndarray
    positions: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)

    def pieces(self) -> list[np.ndarray]:
        return np.split(np.arange(len(self)), range(_PIECE, len(self), _PIECE))

    def checksum(self, start: int = 0) -> int:
        checksum = zlib.crc32(self.labels.tobytes(), start)
        for piece in self.pieces():
            checksum = zlib.crc32(self.images[piece].tobytes(), checksum)
        return checksum


@dataclass(frozen=True)
class Dataset:
    spec: DataSpec
    assignment: Assignment
    train: Split
    val: Split
    test: Split

    def fingerprint(self) -> int:
        """A checksum of the pixels and labels that training sees."""
        return self.val.checksum(self.train.checksum())


def open_source(config: Config, kind: Labels) -> Source:
    name, classify = config.data.name, kind is Labels.CLASSES
    path = Path(config.data.path) if config.data.path else SAMPLE if name == "fmnist-sample" else None
    if path is None and name not in PUBLIC:
        raise InputError("Say where your images are with --data: a folder of class folders, or an .npz file.")
    if path is not None and not path.exists():
        raise InputError(f"There is no data at {path}. Give its place with --data.")
    if path is not None and path.is_file():
        if path.suffix.lower() != ".npz" and (path.suffix.lower() == ".zip" or not zipfile.is_zipfile(path)):
            raise InputError(f"{path} is neither a folder nor an .npz file. Unpack an archive, and pass its folder.")
        return PublicArraySource(name, path) if name in PUBLIC else ArraySource(path, classify)
    return FolderSource(path, classify) if path and name not in PUBLIC else PublicSource(name, path)


def _load(source: Source, known: Part, keys: list[str], config: Config, spec: DataSpec) -> Split:
    positions = np.arange(len(keys))
    if config.data.limit is not None:
        order = stratified_order([known[key] for key in keys], config.data.split_seed)
        positions = np.sort(order[: config.data.limit])
    keys = [keys[position] for position in positions.tolist()]
    labels = np.zeros(len(keys), np.int64)
    if spec.classes:
        numbers = {name: number for number, name in enumerate(spec.classes)}
        if unknown := {known[key] for key in keys} - numbers.keys():
            raise InputError(f"The data has the class '{min(unknown)}', which the network was not trained on.")
        labels[:] = [numbers[known[key]] for key in keys]
    return Split(source.load(keys, spec), labels, positions)


def _require_present(keys: list[str], known: Part, config: Config) -> None:
    if missing := [key for key in keys if key not in known]:
        raise InputError(
            f"{len(missing)} of the run's images are missing from {config.data.path}, such as {missing[0]}. "
            "Restore them, or give the data's place with --data."
        )


def _with_statistics(spec: DataSpec, split: Split) -> DataSpec:
    sums = np.zeros((2, spec.channels))
    for piece in split.pieces():
        images = to_unit(split.images[piece]).numpy().astype(np.float64)
        sums += [images.mean((2, 3)).sum(0), np.square(images).mean((2, 3)).sum(0)]
    mean, square = sums / len(split)
    std = np.sqrt(np.maximum(square - mean**2, 0))
    return replace(spec, mean=tuple(mean.tolist()), std=tuple(np.where(std > 1e-5, std, 1).tolist()))


def load_dataset(
    config: Config, kind: Labels, assignment: Assignment | None = None, spec: DataSpec | None = None
) -> Dataset:
    """All three splits. A resumed run passes the assignment and spec that it stored."""
    if config.data.name in PUBLIC:
        default_spec(config)
    source = open_source(config, kind)
    known = source.everything()
    assignment = assignment or assign(source, config.data)
    _require_present([key for keys in assignment.values() for key in keys], known, config)
    spec = spec or source.describe(config.data, assignment["train"])
    if kind is Labels.NONE:
        spec = replace(spec, classes=())
    elif len(spec.classes) < 2:
        raise InputError(f"{config.data.path} has only one class. Add another, or pass --task direction.")
    train, val, test = (_load(source, known, assignment[split], config, spec) for split in SPLITS)
    return Dataset(spec if spec.std else _with_statistics(spec, train), assignment, train, val, test)


def load_test(config: Config, kind: Labels, spec: DataSpec, assignment: Assignment | None, elsewhere: bool) -> Split:
    """The run's own test images; or, if the data is `elsewhere` and is not the run's, those that it holds out.

    Other data that holds nothing out is tested whole.
    """
    source = open_source(config, kind)
    held_out = source.part("test") or source.part("val")
    if held_out and (elsewhere or assignment is None):
        return _load(source, held_out, list(held_out), config, spec)
    known = source.everything()
    if elsewhere and not (assignment and any(key in known for key in assignment["train"])):
        return _load(source, known, list(known), config, spec)
    keys = (assignment or assign(source, config.data))["test"]
    _require_present(keys, known, config)
    return _load(source, known, keys, config, spec)
