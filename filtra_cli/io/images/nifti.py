"""NIfTI, in its scaled units. The first two axes run across and down, as stored; the others are a stack."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import Choice, Index, Raster, Unreadable


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[Raster]:
    image: Any = nibabel.load(path, mmap=False)
    shape, colours = image.shape, image.get_data_dtype().names or ()
    if len(shape) < 2:
        raise Unreadable(f"holds an array shaped {shape}, which is no image. Move it elsewhere")

    def decode(index: Index) -> np.ndarray:
        values = np.asarray(image.dataobj[index[: len(shape)]])
        return structured_to_unstructured(values) if colours else values

    axes = "XYPPCPP"[: len(shape)] + "C" * bool(colours)
    raster = Raster(axes, shape + (len(colours),) * bool(colours), decode, stack="ZT??"[: axes.count("P")])
    (width, height), unit = map(float, image.header.get_zooms()[:2]), image.header.get_xyzt_units()[0]
    raster.geometry = Geometry(None if unit == "unknown" else (width, height, unit), nifti=image.header)
    yield raster
