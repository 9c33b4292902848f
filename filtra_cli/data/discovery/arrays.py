"""Images and labels in one `.npz` or HDF5 file, as Keras and MedMNIST lay them out."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.base import Source, row_keys, rows_by_split
from filtra_cli.data.pixels import by_type
from filtra_cli.data.pixels.fitting import choice_of
from filtra_cli.data.split_names import SPLIT_NAMES
from filtra_cli.errors import InputError, missing_extra
from filtra_cli.io.images import reader_for
from filtra_cli.io.images.arranging import arrange
from filtra_cli.io.images.npz import StoredArray, array_names
from filtra_cli.io.images.raster import ImageData, Raster, Unreadable, bands_lead, require_limits

ArrayReader = Callable[[StoredArray, StoredArray | None], list[Any]]
_ROLES = dict.fromkeys(("x", "images", "imgs", "data"), "images") | dict.fromkeys(
    ("y", "labels", "targets", "ans"), "labels"
)


def _role(name: str) -> tuple[str, str] | None:
    """The split and the role of an array named as `x_train`, `train/images` or plain `x` is."""
    words = re.split(r"[_\-/ ]", name.lower())
    roles = [_ROLES[word] for word in words if word in _ROLES]
    splits = [SPLIT_NAMES[word] for word in words if word in SPLIT_NAMES]
    return (
        (splits[0] if splits else "train", roles[0]) if len(roles) == 1 and len(splits) == len(words) - 1 <= 1 else None
    )


def _stored(path: Path) -> dict[str, Callable[[], StoredArray]]:
    if reader_for(path) != "hdf5":
        return {name: partial(StoredArray, path, name) for name in array_names(path)}
    try:
        from filtra_cli.io.images.hdf5 import Hdf5Array, hdf5_names
    except ModuleNotFoundError as error:
        raise missing_extra(f"{path} is an HDF5 file, which", error, "hdf5") from error
    return {name: partial(Hdf5Array, path, name) for name in hdf5_names(path)}


def holds_many(path: Path) -> bool:
    """Whether a file is a whole data set: an `.npz` file, or an HDF5 one with a label for each of its images."""
    if path.suffix.lower() == ".npz" or reader_for(path) != "hdf5":
        return path.suffix.lower() == ".npz"
    shapes = {role: array().shape for name, array in _stored(path).items() if (role := _role(name))}
    beside = [(shape, shapes.get((split, "labels"), ())) for (split, role), shape in shapes.items() if role == "images"]
    return any(len(images) > 2 and images[:1] == labels[:1] and math.prod(labels[2:]) == 1 for images, labels in beside)


def _find_arrays(path: Path) -> dict[tuple[str, str], StoredArray]:
    names = _stored(path)
    found = {role: array() for name, array in names.items() if (role := _role(name))}
    if len(names) == 1 and not found:  # as `np.savez(path, images)` writes it
        found = {("train", "images"): next(iter(names.values()))()}
    if not any(role == "images" for _, role in found):
        raise InputError(
            f"{path} holds {', '.join(names) or 'no arrays'}; expected x_train and y_train, "
            "or train_images and train_labels."
        )
    return found


def images_in(array: StoredArray, config: DataConfig, spec: DataSpec | None = None) -> Iterator[ImageData]:
    """Each image of an array, read as an `.npy` file of it would be."""
    if len(array.shape) not in (3, 4) or array.dtype.kind not in "biuf":
        raise InputError(
            f"{array} is {array.dtype} shaped {array.shape}; expected numbers shaped (N, height, width) "
            "or (N, height, width, channels)."
        )
    shape, choice, third = array.shape[1:], choice_of(config, spec), "P" if config.plane else "C"
    axes = "YX" if len(shape) == 2 else f"{third}YX" if bands_lead(*shape) else f"YX{third}"
    lengths = dict(zip(axes, shape, strict=True))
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
    """The images of an `.npz` file, by split."""
    return {split: array for (split, role), array in _find_arrays(path).items() if role == "images"}


class ArraySource(Source):
    """`read` gives the labels of an array of images, from the array beside it if there is one."""

    def __init__(self, path: Path, config: DataConfig, read: ArrayReader) -> None:
        super().__init__(config)
        if config.labels:
            raise InputError(f"--labels is for a folder of images; {path} holds its own.")
        arrays = _find_arrays(path)
        self.images = image_arrays(path)
        for split, images in self.images.items():
            next(images_in(images, config), None)  # a wrong shape is named before wrong labels are
            labels = read(images, arrays.get((split, "labels")))
            if len(labels) != images.shape[0]:
                raise InputError(f"{images} has {images.shape[0]} images, but there are {len(labels)} labels.")
            self.parts[split] = row_keys(split, labels)
        if not self.everything():
            raise InputError(f"There are no images in {path}.")
        for name in sorted(set(_stored(path)) - {array.name for array in arrays.values()}):
            self.skipped[f"{path}:{name}"] = "an array that is not named as images or labels are"

    def class_order(self, names: Iterable[str]) -> tuple[str, ...]:
        names = super().class_order(names)
        return tuple(sorted(names, key=int)) if all(re.fullmatch(r"-?[0-9]+", name) for name in names) else names

    def name(self, key: str) -> str:
        split, row = key.split("/")
        return self.images[split].row_name(int(row))

    def read_images(self, keys: Sequence[str], spec: DataSpec | None = None) -> Iterator[tuple[int, ImageData]]:
        for split, wanted in rows_by_split(keys).items():
            rows = islice(images_in(self.images[split], self.config, spec), max(wanted) + 1)
            yield from ((wanted[number], image) for number, image in enumerate(rows) if number in wanted)
