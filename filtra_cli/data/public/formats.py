"""The file formats of the public data sets: IDX, CIFAR-10's batches, and `.amat` text."""

import gzip
import io
import math
import pickle
import zlib
from typing import Any, final

import numpy as np

from filtra_cli.errors import InputError, first_line

IDX_MAGIC = b"\0\0\x08"  # of unsigned bytes. The number of axes follows, and then each length in four bytes
_GZIP_MAGIC = b"\x1f\x8b"
_CIFAR_SHAPE = (3, 32, 32)
_AMAT_TOLERANCE = 0.001  # by which a printed pixel may lie outside [0, 1]


def read_idx(data: bytes, source: str) -> np.ndarray:
    """An IDX file of unsigned bytes, gzipped or not, whatever its name says. `source` names it in errors."""
    try:
        while data.startswith(_GZIP_MAGIC):  # a browser may have compressed it again
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {source}: {first_line(error)}. Fetch the file again.") from error
    if len(data) < 4 or not data.startswith(IDX_MAGIC):
        raise InputError(f"{source} is no IDX file of bytes. Fetch the file again.")
    axis_count = data[3]
    header_length = 4 + 4 * axis_count
    shape = [int.from_bytes(data[start : start + 4], "big") for start in range(4, header_length, 4)]
    if len(data) - header_length != math.prod(shape):
        raise InputError(f"{source} is truncated or corrupt: its length does not match its header. Fetch it again.")
    return np.frombuffer(data, np.uint8, offset=header_length).reshape(shape)


@final
class _ArrayUnpickler(pickle.Unpickler):
    """Rebuilds NumPy arrays and nothing else, so a batch file cannot run code."""

    def find_class(self, module: str, name: str) -> Any:
        # NumPy's rebuilding functions are private and have moved, so an array is asked for them.
        allowed = {
            ("numpy", "ndarray"): np.ndarray,
            ("numpy", "dtype"): np.dtype,
            ("numpy.core.multiarray", "_reconstruct"): np.empty(0).__reduce__()[0],
            ("numpy.core.numeric", "_frombuffer"): np.empty(0).__reduce_ex__(5)[0],
            ("_codecs", "encode"): lambda text, _: text.encode("latin1"),
        }
        key = module.replace("numpy._core", "numpy.core"), name
        if key not in allowed:
            raise pickle.UnpicklingError(f"it refers to {module}.{name}")
        return allowed[key]


def read_cifar_batch(data: bytes, source: str) -> tuple[np.ndarray, np.ndarray]:
    """The images and labels of one batch: of the binary version if `source` ends in `.bin`, else of the Python one."""
    try:
        if source.endswith(".bin"):  # each row has a label and then the pixels
            rows = np.frombuffer(data, np.uint8).reshape(-1, 1 + math.prod(_CIFAR_SHAPE))
            return rows[:, 1:].reshape(-1, *_CIFAR_SHAPE), rows[:, 0]
        batch = _ArrayUnpickler(io.BytesIO(data), encoding="latin1").load()
        batch = {key.decode() if isinstance(key, bytes) else key: value for key, value in batch.items()}
        images = np.asarray(batch["data"], np.uint8).reshape(-1, *_CIFAR_SHAPE)
        return images, np.asarray(batch["labels"], np.int64)
    except Exception as error:  # a damaged pickle can raise anything
        raise InputError(f"{source} is no CIFAR-10 batch: {first_line(error)}.") from error


def read_amat(data: bytes, source: str, side: int) -> tuple[np.ndarray, np.ndarray]:
    """8-bit images and their labels, from text with a line for each: its pixels from 0 to 1, and then its label."""
    try:
        rows = np.loadtxt(io.TextIOWrapper(io.BytesIO(data), "utf-8-sig"), np.float32, ndmin=2)
    except ValueError as error:
        raise InputError(f"Cannot read {source}: {first_line(error)} Fetch the file again.") from error
    pixels = rows[:, :-1]
    labels = rows[:, -1:]
    pixels_in_range = ((pixels > -_AMAT_TOLERANCE) & (pixels < 1 + _AMAT_TOLERANCE)).all()
    labels_are_whole = (labels % 1 == 0).all()
    if pixels.shape[1] != side**2 or not pixels_in_range or not labels_are_whole:
        raise InputError(f"Each line of {source} must hold {side**2} numbers from 0 to 1, and then a label.")
    images = np.rint(pixels * 255).astype(np.uint8).reshape(-1, side, side)
    return images, labels[:, 0].astype(np.int64)
