"""Reading an image's own numbers from a file.

To add a format, write a module here that defines a `FORMAT`, as netpbm.py does, and list it in `FORMATS`.
"""

import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path

from filtra_cli.errors import InputError, NoAnswer, first_line, missing_extra
from filtra_cli.io.images import dicom, fits, hdf5, jpeg2000, netpbm, nifti, npy, pillow, png16, tiff, zarr
from filtra_cli.io.images.arranging import arrange, frames
from filtra_cli.io.images.channel_files import channel_paths, opened_channels
from filtra_cli.io.images.geometry import read_world_file
from filtra_cli.io.images.raster import UPRIGHT, ImageData, ImageFormat, Raster, ReadOptions, Unreadable
from filtra_cli.io.images.unsupported import conversion_advice

# The first format whose signature matches opens the file, so the special cases come before Pillow.
FORMATS = (
    dicom.FORMAT,
    tiff.FORMAT,
    png16.FORMAT,
    jpeg2000.FORMAT,
    netpbm.FORMAT,
    npy.FORMAT,
    fits.FORMAT,
    hdf5.FORMAT,
    nifti.FORMAT,
    zarr.FORMAT,
    pillow.FORMAT,
)
# A file with one of these endings must be a readable image. Any other file is an image if it starts like one.
SUFFIXES = tuple(suffix for image_format in FORMATS for suffix in image_format.suffixes)
_HEAD_BYTES = 348  # NIfTI's signature, the farthest from the start, ends here


def is_single(path: Path) -> bool:
    """Whether a path is one image, and not a folder of images."""
    return not path.is_dir() or zarr.is_store(path)


def _head(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read the image {path}: {error.strerror}. Remove or replace it.") from error


def _format_of(path: Path) -> ImageFormat | None:
    if os.path.isdir(path):
        return zarr.FORMAT if zarr.is_store(path) else None
    head = _head(path)
    for image_format in FORMATS:
        if image_format.signature and re.match(image_format.signature, head, re.DOTALL):
            return image_format
    for image_format in FORMATS:
        if path.name.lower().endswith(image_format.unsigned_suffixes):
            return image_format
    if conversion_advice(path, head):  # such as a MATLAB file, which is HDF5 inside but has its axes reversed
        return None
    for image_format in FORMATS:
        if image_format.probe and image_format.probe(path):
            return image_format
    return None


def format_name(path: Path) -> str | None:
    """The name of a file's format, such as "tiff", or None if we do not read it."""
    image_format = _format_of(path)
    return image_format.name if image_format else None


def describe_unsupported(path: Path) -> str | None:
    """For a file that we do not read: its format and how to convert it, or None if we do not know."""
    return conversion_advice(path, _head(path))


def opened(path: Path, choice: ReadOptions) -> AbstractContextManager[Raster]:
    """Open a file, or the files of its image's channels. Any error within the block becomes an `InputError`."""
    paths = channel_paths(path, choice.channel_suffixes)
    return _opened_file(path, choice) if len(paths) == 1 else opened_channels(paths, choice, _opened_file)


@contextmanager
def _opened_file(path: Path, choice: ReadOptions) -> Iterator[Raster]:
    """Open a file and read its header. Any error within the block becomes an `InputError` that names the file."""
    image_format = _format_of(path)
    if image_format is None:
        description = describe_unsupported(path) or "corrupt, or no image that we can read. Remove or convert it"
        raise InputError(f"{path} is {description}.")
    try:
        with image_format.open(path, choice) as raster:
            if image_format.world_file and not raster.geometry.tags and raster.applied_orientation == UPRIGHT:
                raster.geometry = replace(raster.geometry, world=read_world_file(path))
            if choice.level >= raster.levels:
                raise Unreadable(f"has {raster.levels} level(s), counted from 0, so no level {choice.level}")
            yield raster
    except Unreadable as error:
        raise InputError(f"{path} {error}.") from error
    except ModuleNotFoundError as error:
        raise missing_extra(f"Reading {path}", error, image_format.extra) from error
    except (MemoryError, NoAnswer):
        raise
    except Exception as error:  # decoders raise many types
        if "'imagecodecs' package" in str(error):  # how tifffile says that a compression needs it
            raise missing_extra(f"Reading {path}", ImportError(name="imagecodecs"), None) from error
        raise InputError(f"Cannot read the image {path}: {first_line(error)}. Remove or replace it.") from error


def read(path: Path, choice: ReadOptions | None = None) -> ImageData:
    """Decode a file, upright. The limits are checked from its header, before any pixel is decoded."""
    choice = choice or ReadOptions()
    with opened(path, choice) as raster:
        return arrange(raster, choice, str(path))


def read_frames(path: Path, choice: ReadOptions, channels: int) -> Iterator[ImageData]:
    """Decode each plane of a stack, for a network with that many input channels."""
    with opened(path, choice) as raster:
        yield from frames(raster, choice, str(path), channels)
