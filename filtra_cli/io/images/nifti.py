"""NIfTI, in its scaled units. The first two axes are x and y, as stored, and the others are a stack."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from filtra_cli.io.images.geometry import Geometry, PixelSize
from filtra_cli.io.images.raster import ImageFormat, Index, Raster, ReadOptions, no_image

_AXES = "XYPPCPP"  # the standard's x, y, z, time, vector components, and two more
_STACK_AXES = "ZT??"


def _pixel_size(header: Any) -> PixelSize | None:
    width, height = header.get_zooms()[:2]
    unit, _time_unit = header.get_xyzt_units()
    return None if unit == "unknown" else PixelSize(float(width), float(height), unit)


@contextmanager
def open_nifti(path: Path, choice: ReadOptions) -> Iterator[Raster]:
    import nibabel

    volume: Any = nibabel.load(path, mmap=False)
    if volume.ndim < 2:
        raise no_image(volume.shape)
    axes = _AXES[: volume.ndim]
    shape = volume.shape
    colour_fields = volume.get_data_dtype().names  # RGB is stored as a record in each voxel
    if colour_fields:
        axes += "C"
        shape += (len(colour_fields),)

    def decode(index: Index) -> np.ndarray:
        values = np.asarray(volume.dataobj[index[: volume.ndim]])
        return structured_to_unstructured(values) if colour_fields else values

    geometry = Geometry(_pixel_size(volume.header), nifti=volume.header)
    yield Raster(axes, shape, decode, geometry=geometry, stack_axes=_STACK_AXES[: axes.count("P")])


FORMAT = ImageFormat(
    "nifti",
    open_nifti,
    signature=rb".{344}n\+1\0|.{4}n\+2\0",
    suffixes=(".nii",),
    unsigned_suffixes=(".nii.gz",),
    extra="nifti",
)
