"""Reading a picture's own numbers from a file. A format is one module here, and one line of `_FORMATS`.

Each module has `opened(path)`, a context that reads the header and gives a `Raster`. Its library is imported
only when a file of its kind is met.
"""

import importlib
import re
import warnings
from pathlib import Path

from filtra_cli.data.readers.raster import Choice, Picture, Unreadable, arrange
from filtra_cli.errors import InputError, first_line

__all__ = ["SUFFIXES", "Choice", "Picture", "read", "reader_for"]

# Each reader, with the first bytes of its files. The first match counts.
_FORMATS = {
    "dicom": rb".{128}DICM",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "png16": rb"\x89PNG.{20}\x10[\x02\x04\x06]",
    "jpeg2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "netpbm": rb"P[56]\s+(#|[0-9]+\s+[0-9])",
    "npy": rb"\x93NUMPY",
    "fits": rb"SIMPLE  =",
    "pillow": rb"\x89PNG|\xff\xd8\xff|BM.{12}[\x0c-\x7c]\0\0\0"
    rb"|GIF8[79]a|RIFF....WEBP|P[1-4f]\s+(#|[0-9]+\s+[0-9])|....ftyp(avi[fs]|m[is]f1)",
}
_PATTERNS = {name: re.compile(pattern, re.S) for name, pattern in _FORMATS.items()}
# What only its name tells: a gzipped FITS file, and a DICOM file without its preamble.
_BY_NAME = {"fits": (".fits.gz", ".fit.gz", ".fts.gz"), "dicom": (".dcm", ".dicom")}
# A file with one of these endings must be a readable picture. Any other file is one if it starts as one.
SUFFIXES = tuple(
    f".{name}"
    for name in "png jpg jpeg jpe jfif tif tiff bmp gif webp ppm pgm pbm jp2 avif heic npy fits fit fts fz dcm".split()
)


def reader_for(path: Path) -> str | None:
    try:
        with open(path, "rb") as file:
            head = file.read(132)
    except OSError as error:
        raise InputError(f"Cannot read the image {path}: {error.strerror}. Remove or replace it.") from error
    found = next((name for name, pattern in _PATTERNS.items() if pattern.match(head)), None)
    return found or next((name for name, ends in _BY_NAME.items() if path.name.lower().endswith(ends)), None)


def read(path: Path, choice: Choice | None = None) -> Picture:
    """Decode a file upright. The limits are checked from its header, before any pixel is decoded."""
    reader = reader_for(path)
    if reader is None:
        raise InputError(f"{path} is corrupt, or no image that we can read. Remove or convert it.")
    try:
        module = importlib.import_module(f"{__name__}.{reader}")
        with warnings.catch_warnings(action="ignore"), module.opened(path) as raster:
            return arrange(raster, choice or Choice(), str(path))
    except Unreadable as error:
        raise InputError(f"{path} {error}.") from error
    except ModuleNotFoundError as error:
        if reader not in ("fits", "dicom"):
            raise
        library = str(error.name).partition(".")[0]
        raise InputError(
            f"{path} is a {reader.upper()} file, which needs {library}. "
            f'Install it with `pip install ".[{reader}]"` in the clone, or `pip install {library}`.'
        ) from error
    except MemoryError:
        raise
    except Exception as error:  # decoders raise many types
        raise InputError(f"Cannot read the image {path}: {first_line(error)}. Remove or replace it.") from error
