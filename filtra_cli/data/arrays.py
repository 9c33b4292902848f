"""Images and labels in one `.npz` file, as Keras and MedMNIST lay them out."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data import pixels
from filtra_cli.data.npz import StoredArray, array_names
from filtra_cli.data.source import SPLIT_NAMES, Part, Source, row_keys, rows_by_split
from filtra_cli.data.store import DiskImages, Images
from filtra_cli.errors import InputError
from filtra_cli.limits import MAX_IMAGE_CHANNELS, MAX_IMAGE_PIXELS

_ROLES = dict.fromkeys(("x", "images", "imgs", "data"), "images") | dict.fromkeys(("y", "labels", "targets"), "labels")


def _find_arrays(path: Path) -> dict[tuple[str, str], StoredArray]:
    """The arrays named as `x_train`, `train_images` or plain `x` are, by split and role."""
    found, names = {}, array_names(path)
    for name in names:
        words = re.split(r"[_\- ]", name.lower())
        roles = [_ROLES[word] for word in words if word in _ROLES]
        splits = [SPLIT_NAMES[word] for word in words if word in SPLIT_NAMES]
        if len(roles) == 1 and len(splits) == len(words) - 1 <= 1:
            found[splits[0] if splits else "train", roles[0]] = StoredArray(path, name)
    if not any(role == "images" for _, role in found):
        raise InputError(
            f"{path} holds {', '.join(names) or 'no arrays'}; expected x_train and y_train, "
            "or train_images and train_labels."
        )
    return found


def _class_names(array: StoredArray) -> list[str]:
    labels = array.read()
    labels = labels.reshape(len(labels), int(np.prod(labels.shape[1:])))
    if labels.shape[1] > 1:
        raise InputError(
            f"{array} has the shape {array.shape}: multi-label data is not supported. Give one label for each "
            "image, shaped (N,) or (N, 1); for one-hot rows, save their argmax."
        )
    if labels.dtype.kind in "US":
        return [
            label.decode("utf-8", "replace") if isinstance(label, bytes) else label for label in labels[:, 0].tolist()
        ]
    if labels.dtype.kind not in "biuf" or not (np.isfinite(labels).all() and (labels == labels // 1).all()):
        raise InputError(f"{array} holds labels that are neither whole numbers nor text.")
    return [str(int(label)) for label in labels[:, 0].tolist()]


def _channels_first(array: StoredArray) -> tuple[int, ...]:
    """The order of axes that makes the array (image, channel, height, width), once it has four."""
    if len(array.shape) not in (3, 4) or array.dtype.kind not in "biuf":
        raise InputError(
            f"{array} is {array.dtype} shaped {array.shape}; expected numbers shaped (N, height, width) "
            "or (N, height, width, channels)."
        )
    first, middle, last = (*array.shape, 1)[1:4]
    leading = len(array.shape) == 4 and first != middle and (middle == last or first <= 4 < last)
    channels, area = (first, middle * last) if leading else (last, first * middle)
    if channels > MAX_IMAGE_CHANNELS or area > MAX_IMAGE_PIXELS:
        raise InputError(f"{array} is over the limit of {MAX_IMAGE_CHANNELS} channels or {MAX_IMAGE_PIXELS:,} pixels.")
    return (0, 1, 2, 3) if leading else (0, 3, 1, 2)


def _value_range(array: StoredArray) -> tuple[float, float]:
    """The conventional range that the values fit, or else their own."""
    low, high = np.inf, -np.inf
    for piece in array.pieces():
        low, high = min(low, float(piece.min())), max(high, float(piece.max()))
    conventional = [255.0] if array.dtype == np.uint8 else [65535.0] if array.dtype == np.uint16 else [1.0, 255.0]
    top = next((top for top in conventional if 0 <= low <= high <= top), None)
    return (0.0, top) if top else (low, max(high, low + 1e-6))


def fitted_rows(array: StoredArray, spec: DataSpec) -> Iterator[np.ndarray]:
    """Each image of an array, fitted to the spec."""
    order = _channels_first(array)
    own = array.dtype == np.uint8 and spec.value_range in (None, (0.0, 1.0), (0.0, 255.0), (0.0, 65535.0))
    low, high = (0.0, 255.0) if own else spec.value_range or _value_range(array)
    for piece in array.pieces():
        if not np.isfinite(piece).all():
            raise InputError(f"{array} holds NaN or infinite values. Replace them.")
        unit = ((piece.astype(np.float64) - low) / (high - low)).astype(np.float32)
        pictures = torch.from_numpy(unit.reshape(*piece.shape[:3], -1).transpose(order))
        yield from pixels.fit(pictures, spec.channels, spec.size, array)


def image_arrays(path: Path) -> dict[str, StoredArray]:
    """The images of an `.npz` file, by split."""
    return {split: array for (split, role), array in _find_arrays(path).items() if role == "images"}


class ArraySource(Source):
    def __init__(self, path: Path, needs_classes: bool) -> None:
        arrays = _find_arrays(path)
        self.images, self.parts = image_arrays(path), {}
        for split, images in self.images.items():
            _channels_first(images)
            if not needs_classes:
                labels = [""] * images.shape[0]
            elif (split, "labels") in arrays:
                labels = _class_names(arrays[split, "labels"])
            else:
                raise InputError(f"{images} has no labels beside it. Add them, or pass --task direction.")
            if len(labels) != images.shape[0]:
                raise InputError(f"{images} has {images.shape[0]} images, but there are {len(labels)} labels.")
            self.parts[split] = row_keys(split, labels)

    def part(self, split: str) -> Part:
        return self.parts.get(split, {})

    def describe(self, config: DataConfig, keys: Sequence[str]) -> DataSpec:
        images = self.images["train"]
        _, channels, height, width = ((*images.shape, 1)[axis] for axis in _channels_first(images))
        names = set(self.everything().values()) - {""}
        numeric = all(re.fullmatch(r"-?[0-9]+", name) for name in names)
        classes = tuple(sorted(names, key=int) if numeric else sorted(names))
        size = config.size or min(config.max_size, max(height, width))
        return DataSpec(config.channels or channels, size, classes, (), (), _value_range(images))

    def load(self, keys: Sequence[str], spec: DataSpec) -> Images:
        rows = (
            (wanted[number], row)
            for split, wanted in rows_by_split(keys).items()
            for number, row in enumerate(fitted_rows(self.images[split], spec))
            if number in wanted
        )
        return DiskImages(len(keys), (spec.channels, spec.size, spec.size), rows)
