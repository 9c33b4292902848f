"""The file formats of the public data sets: IDX, CIFAR-10's batches, and `.amat` text."""

import gzip
import io
import math
import pickle
import zlib
from typing import Any

import numpy as np

from filtra_cli.errors import InputError, first_line


def read_idx(data: bytes, source: str) -> np.ndarray:
    """An IDX file of unsigned bytes, gzipped or not, whatever its name says."""
    try:
        while data.startswith(b"\x1f\x8b"):  # a browser may have compressed it again
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {source}: {first_line(error)}. Fetch the file again.") from error
    if len(data) < 4 or data[:3] != b"\0\0\x08":
        raise InputError(f"{source} is no IDX file of bytes. Fetch the file again.")
    start = 4 + 4 * data[3]
    shape = [int.from_bytes(data[at : at + 4], "big") for at in range(4, start, 4)]
    if len(data) - start != math.prod(shape):
        raise InputError(f"{source} is truncated or corrupt: its length does not match its header. Fetch it again.")
    return np.frombuffer(data, np.uint8, offset=start).reshape(shape)


class _ArrayUnpickler(pickle.Unpickler):
    """Rebuilds NumPy arrays and nothing else, so a batch file cannot run code."""

    def find_class(self, module: str, name: str) -> Any:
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
    """The images and labels of one batch, of the Python version or, if named `.bin`, the binary one."""
    try:
        if source.endswith(".bin"):
            rows = np.frombuffer(data, np.uint8).reshape(-1, 3073)
            return rows[:, 1:].reshape(-1, 3, 32, 32), rows[:, 0]
        batch = _ArrayUnpickler(io.BytesIO(data), encoding="latin1").load()
        batch = {key.decode() if isinstance(key, bytes) else key: value for key, value in batch.items()}
        return np.asarray(batch["data"], np.uint8).reshape(-1, 3, 32, 32), np.asarray(batch["labels"], np.int64)
    except Exception as error:  # a damaged pickle can raise anything
        raise InputError(f"{source} is no CIFAR-10 batch: {first_line(error)}.") from error


def read_amat(data: bytes, source: str, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Text with a line for each image: its pixels from 0 to 1, then its label. They are rounded to 8 bits."""
    try:
        rows = np.loadtxt(io.TextIOWrapper(io.BytesIO(data), "utf-8-sig"), np.float32, ndmin=2)
    except ValueError as error:
        raise InputError(f"Cannot read {source}: {first_line(error)} Fetch the file again.") from error
    pixels, labels = rows[:, :-1], rows[:, -1:]
    if pixels.shape[1] != side**2 or not (np.abs(pixels - 0.5) < 0.501).all() or not (labels % 1 == 0).all():
        raise InputError(f"Each line of {source} must hold {side**2} numbers from 0 to 1, and then a label.")
    return np.rint(pixels * 255).astype(np.uint8).reshape(-1, side, side), labels[:, 0].astype(np.int64)
