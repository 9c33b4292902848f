"""HDF5: one array as an image, or arrays that hold a whole data set.

An image's axes are named by ilastik's `axistags` or by HDF5's own dimension labels.
"""

import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, final

import numpy as np

from filtra_cli.errors import InputError, first_line, missing_extra
from filtra_cli.io.images.axes import raster_from_axis_names
from filtra_cli.io.images.geometry import Geometry, PixelSize
from filtra_cli.io.images.npz import PIECE_VALUES, StoredArray
from filtra_cli.io.images.raster import ImageFormat, Raster, ReadOptions, Unreadable
from filtra_cli.messages import first_few

_SIGNATURE = b"\x89HDF\r\n"
_MIN_USER_BLOCK_BYTES = 512
_IMAGE_NAME = re.compile(r"raw|images?|img|data|volume", re.IGNORECASE)
_MASK_NAME = re.compile(r"labels?|masks?|seg\w*|gt", re.IGNORECASE)


def _arrays_in(file: Any) -> dict[str, Any]:
    """Every array of an open file, by its path. Links to other files are not followed."""
    import h5py

    arrays = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            arrays[name] = item

    file.visititems(visit)
    return arrays


def _default_name(names: list[str], choice: ReadOptions) -> str:
    """The only array with a usual name for an image or a mask, or else the only array."""
    usual_name = _MASK_NAME if choice.indices else _IMAGE_NAME
    candidates = [name for name in names if usual_name.fullmatch(name.rpartition("/")[2])] or names
    # `data.dataset` names the image's array, so a mask's file need not have it.
    named_another = bool((choice.dataset or "").strip("/")) and not choice.indices
    if named_another or len(candidates) != 1:
        raise Unreadable(f"holds the image arrays {first_few(names, 12) or 'none'}. Name one in data.dataset")
    return candidates[0]


def _axis_names(array: Any) -> list[str]:
    ilastik_axes = json.loads(array.attrs.get("axistags", "{}")).get("axes")
    if ilastik_axes:
        return [axis["key"] for axis in ilastik_axes]
    return [dimension.label for dimension in array.dims]


@contextmanager
def open_hdf5(path: Path, choice: ReadOptions) -> Iterator[Raster]:
    import h5py

    with h5py.File(path, "r") as file:
        names = [name for name, array in _arrays_in(file).items() if array.ndim >= 2 and array.dtype.kind in "biuf"]
        name = (choice.dataset or "").strip("/")
        warnings = []
        if name not in names:
            name = _default_name(names, choice)
            if len(names) > 1:
                warnings.append(f"several arrays, of which '{name}' is read; data.dataset chooses")
        array = file[name]
        raster = raster_from_axis_names(_axis_names(array), array.shape, lambda index: np.asarray(array[index]))
        raster.windowed = True
        raster.warnings = warnings
        voxel_size = array.attrs.get("element_size_um", ())
        if len(voxel_size) >= 2:
            raster.geometry = Geometry(PixelSize(float(voxel_size[-1]), float(voxel_size[-2]), "µm"))
        yield raster


def _has_user_block(path: Path) -> bool:
    """Whether HDF5's signature follows a user block, whose size is a power of two."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        offset = _MIN_USER_BLOCK_BYTES
        while offset < size:
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
            offset *= 2
    return False


FORMAT = ImageFormat(
    "hdf5", open_hdf5, signature=_SIGNATURE, probe=_has_user_block, other_suffixes=(".h5", ".hdf5"), extra="hdf5"
)


@contextmanager
def _open_data_set(path: Path) -> Iterator[Any]:
    try:
        import h5py
    except ModuleNotFoundError as error:
        raise missing_extra(f"Reading {path}", error, FORMAT.extra) from error
    try:
        with h5py.File(path, "r") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {first_line(error)}.") from error


def hdf5_names(path: Path) -> list[str]:
    """The paths of a file's arrays, without the scalars."""
    with _open_data_set(path) as file:
        return [name for name, array in _arrays_in(file).items() if array.shape]


@final
class Hdf5Array(StoredArray):
    """One array of a file that holds a whole data set, with a row for each image."""

    def __init__(self, path: Path, name: str) -> None:
        self.path = path
        self.name = name
        with _open_data_set(path) as file:
            array = file[name]
            self.shape = array.shape
            # h5py gives strings of varying length as Python objects.
            self.dtype = np.dtype("S1") if array.dtype.hasobject else array.dtype

    def pieces(self) -> Iterator[np.ndarray]:
        row_values = max(1, math.prod(self.shape[1:]))
        step = max(1, PIECE_VALUES // row_values)
        with _open_data_set(self.path) as file:
            for start in range(0, self.shape[0], step):
                piece = file[self.name][start : start + step]
                yield piece.astype("S") if piece.dtype.hasobject else piece
