"""One array of an HDF5 file. Its axes are named as ilastik or HDF5's own labels name them, or else not at all."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from filtra_cli.errors import InputError, first_line
from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.npz import StoredArray
from filtra_cli.io.images.raster import Choice, Raster, Unreadable, by_names
from filtra_cli.messages import some

_PICTURES, _MASKS = re.compile(r"raw|images?|img|data|volume", re.I), re.compile(r"labels?|masks?|seg\w*|gt", re.I)


def arrays_in(file: h5py.File) -> dict[str, Any]:
    """By their paths. Links to other files are not followed."""
    found: dict[str, Any] = {}
    file.visititems(lambda name, item: found.update({name: item}) if isinstance(item, h5py.Dataset) else None)
    return found


def _chosen(file: h5py.File, choice: Choice) -> tuple[Any, list[str]]:
    arrays = {name: item for name, item in arrays_in(file).items() if item.ndim >= 2 and item.dtype.kind in "biuf"}
    if (wanted := (choice.dataset or "").strip("/")) in arrays:
        return arrays[wanted], []
    usual = [name for name in arrays if (_MASKS if choice.indices else _PICTURES).fullmatch(name.rpartition("/")[2])]
    if (wanted and not choice.indices) or len(names := usual or list(arrays)) != 1:
        raise Unreadable(f"holds the image arrays {some(list(arrays), 12) or 'none'}. Name one in data.dataset")
    return arrays[names[0]], [f"several arrays, of which '{names[0]}' is read; data.dataset chooses"] * (
        len(arrays) > 1
    )


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[Raster]:
    with h5py.File(path, "r") as file:
        array, notes = _chosen(file, choice)
        tags = json.loads(array.attrs.get("axistags", "{}")).get("axes", [])
        names = [tag["key"] for tag in tags] or [dimension.label for dimension in array.dims]
        raster = by_names(names, array.shape, lambda index: np.asarray(array[index]))
        raster.windowed = True
        if len(size := array.attrs.get("element_size_um", ())) >= 2:
            raster.geometry = Geometry((float(size[-1]), float(size[-2]), "µm"))
        raster.notes = notes
        yield raster


@contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {first_line(error)}.") from error


def hdf5_names(path: Path) -> list[str]:
    with _reading(path) as file:
        return [name for name, array in arrays_in(file).items() if array.shape]


class Hdf5Array(StoredArray):
    """One array of a file that holds a whole data set, with a row for each image."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        with _reading(path) as file:
            self.shape, self.dtype = (
                file[name].shape,
                np.dtype("S1") if file[name].dtype.hasobject else file[name].dtype,
            )

    def pieces(self) -> Iterator[np.ndarray]:
        with _reading(self.path) as file:
            step = max(1, 2**21 // max(1, math.prod(self.shape[1:])))
            for start in range(0, self.shape[0], step):
                piece = file[self.name][start : start + step]
                yield piece.astype("S") if piece.dtype.hasobject else piece
