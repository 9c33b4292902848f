"""Images and labels in one `.npz` or HDF5 file, as Keras and MedMNIST lay them out."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.base import Source, row_keys, rows_by_split
from filtra_cli.data.discovery.grouping import Candidate, with_groups
from filtra_cli.data.discovery.manifest import Sample
from filtra_cli.data.pixels import by_type
from filtra_cli.data.pixels.fitting import choice_of
from filtra_cli.data.split_names import SPLIT_NAMES, SPLITS
from filtra_cli.data.tables import headings
from filtra_cli.errors import InputError
from filtra_cli.io.images import format_name
from filtra_cli.io.images.arranging import arrange
from filtra_cli.io.images.hdf5 import Hdf5Array, hdf5_names
from filtra_cli.io.images.npz import StoredArray, array_names
from filtra_cli.io.images.raster import ImageData, Raster, Unreadable, bands_come_first, require_limits

# Gives the labels of an array of images, from the array of labels beside it if there is one.
ArrayReader = Callable[[StoredArray, StoredArray | None], list[Any]]

_CONTENT_WORDS = {
    **dict.fromkeys(("x", "images", "imgs", "data"), "images"),
    **dict.fromkeys(("y", "labels", "targets", "ans"), "labels"),
}


class _Role(NamedTuple):
    split: str
    content: str  # "images" or "labels"


def _words(name: str) -> list[str]:
    return re.split(r"[_\-/ ]", name.lower())


def _role(name: str) -> _Role | None:
    """What an array's name says of it, as `x_train`, `train/images` or plain `x` do; or `None` for other names."""
    words = _words(name)
    contents = [_CONTENT_WORDS[word] for word in words if word in _CONTENT_WORDS]
    splits = [SPLIT_NAMES[word] for word in words if word in SPLIT_NAMES]
    has_other_words = len(contents) + len(splits) < len(words)
    if len(contents) != 1 or len(splits) > 1 or has_other_words:
        return None
    return _Role(splits[0] if splits else "train", contents[0])


def _openers(path: Path) -> dict[str, Callable[[], StoredArray]]:
    """For the name of each array in a file, a function that opens it."""
    if format_name(path) != "hdf5":
        return {name: partial(StoredArray, path, name) for name in array_names(path)}
    return {name: partial(Hdf5Array, path, name) for name in hdf5_names(path)}


def _arrays_by_role(openers: dict[str, Callable[[], StoredArray]]) -> dict[_Role, StoredArray]:
    arrays = {}
    for name, open_array in openers.items():
        role = _role(name)
        if role is not None:
            arrays[role] = open_array()
    return arrays


def holds_many(path: Path) -> bool:
    """Whether a file is a whole data set: an `.npz` file, or an HDF5 one with a label for each of its images."""
    if path.suffix.lower() == ".npz":
        return True
    if format_name(path) != "hdf5":
        return False
    arrays = _arrays_by_role(_openers(path))
    for role, images in arrays.items():
        labels = arrays.get(_Role(role.split, "labels"))
        if role.content != "images" or labels is None or len(images.shape) < 3:
            continue
        labels_are_masks = math.prod(labels.shape[2:]) != 1
        if images.shape[:1] == labels.shape[:1] and not labels_are_masks:
            return True
    return False


def _find_arrays(path: Path) -> dict[_Role, StoredArray]:
    """A file's arrays of images and labels. It is an error if it has no images."""
    openers = _openers(path)
    arrays = _arrays_by_role(openers)
    if len(openers) == 1 and not arrays:  # as `np.savez(path, images)` writes it
        (open_array,) = openers.values()
        return {_Role("train", "images"): open_array()}
    if not any(role.content == "images" for role in arrays):
        raise InputError(
            f"{path} holds {', '.join(openers) or 'no arrays'}; expected x_train and y_train, "
            "or train_images and train_labels."
        )
    return arrays


def _axes(shape: tuple[int, ...], config: DataConfig) -> str:
    """The axes of one image in an array: Y and X, and C for channels, or P for planes if the user chose a plane."""
    if len(shape) == 2:
        return "YX"
    third_axis = "P" if config.plane else "C"
    return f"{third_axis}YX" if bands_come_first(*shape) else f"YX{third_axis}"


def images_in(array: StoredArray, config: DataConfig, spec: DataSpec | None = None) -> Iterator[ImageData]:
    """Each image of an array, read as an `.npy` file of it would be."""
    if len(array.shape) not in (3, 4) or array.dtype.kind not in "biuf":
        raise InputError(
            f"{array} is {array.dtype} shaped {array.shape}; expected numbers shaped (N, height, width) "
            "or (N, height, width, channels)."
        )
    shape = array.shape[1:]
    axes = _axes(shape, config)
    lengths = dict(zip(axes, shape, strict=True))
    choice = choice_of(config, spec)
    try:
        require_limits(lengths.get("C", 1), lengths["Y"] * lengths["X"], lengths.get("P", 1))
        if spec is not None and spec.reading.scale_by_file_type:
            yield from by_type.rows(array, spec)
            return
        for number, row in enumerate(array.rows()):
            yield arrange(Raster(axes, shape, row.__getitem__), choice, array.row_name(number))
    except Unreadable as error:
        raise InputError(f"{array} {error}.") from error


def image_arrays(path: Path) -> dict[str, StoredArray]:
    """The images of an `.npz` or HDF5 file, by split."""
    return {role.split: array for role, array in _find_arrays(path).items() if role.content == "images"}


def _columns(
    openers: dict[str, Callable[[], StoredArray]], images: dict[str, StoredArray]
) -> dict[str, dict[str, StoredArray]]:
    """The arrays that have one value for each image of a split: by their name without the split, and then by split."""
    columns: dict[str, dict[str, StoredArray]] = {}
    for name, open_array in openers.items():
        words = _words(name)
        split = next((SPLIT_NAMES[word] for word in words if word in SPLIT_NAMES), "train")
        try:
            array = open_array()
        except InputError:  # such as a scalar, or Python objects. It is reported as left out
            continue
        if split in images and array.shape[0] == math.prod(array.shape) == images[split].shape[0]:
            heading = "_".join(word for word in words if word not in SPLIT_NAMES)
            columns.setdefault(heading, {})[split] = array
    return columns


class ArraySource(Source):
    """A file with an array of images for each split, and one of labels beside it."""

    def __init__(self, path: Path, config: DataConfig, read_labels: ArrayReader) -> None:
        super().__init__(config)
        if config.labels:
            raise InputError(f"--labels is for a folder of images; {path} holds its own.")
        arrays = _find_arrays(path)
        self.images = image_arrays(path)
        for split, images in self.images.items():
            next(images_in(images, config), None)  # a wrong shape is reported before wrong labels are
            labels = read_labels(images, arrays.get(_Role(split, "labels")))
            if len(labels) != images.shape[0]:
                raise InputError(f"{images} has {images.shape[0]} images, but there are {len(labels)} labels.")
            self.parts[split] = row_keys(split, labels)
        if not self.everything():
            raise InputError(f"There are no images in {path}.")
        used_names = {array.name for array in arrays.values()}
        other_arrays = {name: opener for name, opener in _openers(path).items() if name not in used_names}
        group_arrays = []
        if not config.group_column and not config.literal:
            group_arrays = self._find_groups(other_arrays)
        for name in sorted(other_arrays.keys() - group_arrays):
            self.skipped[f"{path}:{name}"] = "an array that is not named as images or labels are"

    def _find_groups(self, openers: dict[str, Callable[[], StoredArray]]) -> list[str]:
        """Take groups from other arrays as from a table's columns. Returns the arrays that are called groups."""
        keys = list(self.everything())
        candidates = []
        for heading, arrays in _columns(openers, self.images).items():
            cells: dict[str, str] = {}
            for split, array in arrays.items():
                cells |= row_keys(split, [str(value) for value in array.read().ravel().tolist()])
            if headings.plain(heading.removesuffix("s")) in headings.GROUPS:
                self.groups = cells
                self.names_groups = True
                return [array.name for array in arrays.values()]
            candidates.append(Candidate(f"the array '{heading}'", [cells.get(key, "") for key in keys]))
        samples = [Sample((key,), label, split) for split in SPLITS for key, label in self.part(split).items()]
        samples = with_groups(samples, candidates, self.warnings)
        self.groups = {key: sample.group for key, sample in zip(keys, samples, strict=True) if sample.group}
        return []

    def class_order(self, names: Iterable[str]) -> tuple[str, ...]:
        """Class numbers are sorted as numbers, so that 10 comes after 9."""
        names = super().class_order(names)
        if all(re.fullmatch(r"-?[0-9]+", name) for name in names):
            return tuple(sorted(names, key=int))
        return names

    def name(self, key: str) -> str:
        split, row = key.split("/")
        return self.images[split].row_name(int(row))

    def read_images(self, keys: Sequence[str], spec: DataSpec | None = None) -> Iterator[tuple[int, ImageData]]:
        for split, positions in rows_by_split(keys).items():
            images = images_in(self.images[split], self.config, spec)
            for row, image in enumerate(islice(images, max(positions) + 1)):
                if row in positions:
                    yield positions[row], image
