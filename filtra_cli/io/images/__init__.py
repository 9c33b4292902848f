"""Reading an image's own numbers from a file. A format is one module here, and one line of `_FORMATS`.

Each module has `opened(path, choice)`, a context that reads the header and gives a `Raster`. Its library is imported
only when a file of its kind is met.
"""

import importlib
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from filtra_cli.errors import InputError, first_line, missing_extra
from filtra_cli.io.images.arranging import arrange, frames
from filtra_cli.io.images.foreign import foreign
from filtra_cli.io.images.geometry import read_world
from filtra_cli.io.images.raster import Choice, ImageData, Raster, Unreadable

__all__ = ["SUFFIXES", "Choice", "Picture", "opened", "read", "reader_for"]

# Each reader, with the first bytes of its files. The first match counts.
_FORMATS = {
    "dicom": rb".{128}DICM",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "png16": rb"\x89PNG.{20}\x10[\x02\x04\x06]",
    "jpeg2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "netpbm": rb"P[56]\s+(#|[0-9]+\s+[0-9])",
    "npy": rb"\x93NUMPY",
    "fits": rb"SIMPLE  =",
    "hdf5": rb"\x89HDF\r\n",
    "nifti": rb".{344}n\+1\0|.{4}n\+2\0",
    "pillow": rb"\x89PNG|\xff\xd8\xff|BM.{12}[\x0c-\x7c]\0\0\0"
    rb"|GIF8[79]a|RIFF....WEBP|P[1-4f]\s+(#|[0-9]+\s+[0-9])|....ftyp(avi[fs]|m[is]f1)",
}
_PATTERNS = {name: re.compile(pattern, re.S) for name, pattern in _FORMATS.items()}
# What only its name tells: a gzipped file, and a DICOM file without its preamble.
_BY_NAME = {"fits": (".fits.gz", ".fit.gz", ".fts.gz"), "dicom": (".dcm", ".dicom"), "nifti": (".nii.gz",)}
# The readers that need an extra of their own name.
_EXTRAS = ("fits", "dicom", "hdf5", "nifti", "zarr")
# A file with one of these endings must be a readable image. Any other file is one if it starts as one.
SUFFIXES = tuple(
    f".{name}"
    for name in "png jpg jpeg jpe jfif tif tiff bmp gif webp ppm pgm pbm jp2 avif npy fits fit fts fz dcm nii".split()
)


def is_store(path: Path) -> bool:
    """Whether a folder is one image, as OME-Zarr keeps them."""
    return any(os.path.isfile(os.path.join(path, name)) for name in ("zarr.json", ".zgroup", ".zarray"))


def is_single(path: Path) -> bool:
    return not path.is_dir() or is_store(path)


def _head(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(348)
    except OSError as error:
        raise InputError(f"Cannot read the image {path}: {error.strerror}. Remove or replace it.") from error


def reader_for(path: Path) -> str | None:
    if os.path.isdir(path):
        return "zarr" if is_store(path) else None
    head = _head(path)
    found = next((name for name, pattern in _PATTERNS.items() if pattern.match(head)), None)
    return found or next((name for name, ends in _BY_NAME.items() if path.name.lower().endswith(ends)), None)


def known_as(path: Path) -> str | None:
    """For a file without a reader: its format and how to convert it, if we know."""
    return foreign(path, _head(path))


@contextmanager
def opened(path: Path, choice: Choice) -> Iterator[Raster]:
    """A file's header. Whatever goes wrong within the block, as in decoding, is an error that names the file."""
    reader = reader_for(path)
    if reader is None:
        raise InputError(
            f"{path} is {known_as(path) or 'corrupt, or no image that we can read. Remove or convert it'}."
        )
    try:
        module = importlib.import_module(f"{__name__}.{reader}")
        with warnings.catch_warnings(action="ignore"), module.opened(path, choice) as raster:
            if reader in ("pillow", "png16", "tiff", "jpeg2000") and not raster.geometry.tags and raster.turned == 1:
                raster.geometry = replace(raster.geometry, world=read_world(path))
            if choice.level >= raster.levels:
                raise Unreadable(f"has {raster.levels} level(s), counted from 0, so no level {choice.level}")
            yield raster
    except Unreadable as error:
        raise InputError(f"{path} {error}.") from error
    except ModuleNotFoundError as error:
        if reader not in _EXTRAS:
            raise
        raise missing_extra(f"{path} is a {reader.upper()} file, which", error, reader) from error
    except MemoryError:
        raise
    except Exception as error:  # decoders raise many types
        raise InputError(f"Cannot read the image {path}: {first_line(error)}. Remove or replace it.") from error


def read(path: Path, choice: Choice | None = None) -> ImageData:
    """Decode a file upright. The limits are checked from its header, before any pixel is decoded."""
    with opened(path, choice := choice or Choice()) as raster:
        return arrange(raster, choice, str(path))


def read_frames(path: Path, choice: Choice, channels: int) -> Iterator[ImageData]:
    with opened(path, choice) as raster:
        yield from frames(raster, choice, str(path), channels)
