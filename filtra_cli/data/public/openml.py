"""OpenML's copies of public data sets, for when the official host is down. Each is one ARFF table."""

import gzip
import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filtra_cli.data.public.formats import IDX_MAGIC
from filtra_cli.errors import FiltraError, first_line

_SIDE = 28  # pixels
_MAX_QUOTED_CHARACTERS = 80  # of NumPy's error, which may repeat a whole line of the file


class Copy(NamedTuple):
    """A table's address. By the prefix of its official files, each split's size and the SHA-256 of its values."""

    url: str
    splits: dict[str, tuple[int, str]]


COPIES = {
    "kmnist": Copy(
        "https://openml.org/data/v1/download/21388379/Kuzushiji-MNIST.arff",  # data set 41982
        {
            "train": (60_000, "4a7beb46912df872da3135a2c14ca7a98119ac8e588b4a785ae1656034200fb6"),
            "t10k": (10_000, "b261a157ded5e2973938c34468741461b8ce1e598bcbab78df91503860f977f1"),
        },
    )
}


def _read_arff(path: Path) -> np.ndarray:
    """A row of bytes for each line after `@data`: an image's pixels, and then its label, which may be quoted."""
    with path.open(encoding="latin-1") as file:
        for line in file:
            if line.strip().lower() == "@data":
                break
        lines = [line.replace("'", "").replace('"', "") for line in file]
    if not lines:
        return np.zeros((0, 1), np.uint8)
    try:
        rows = np.loadtxt(lines, np.float32, comments="%", delimiter=",", ndmin=2)
    except ValueError as error:
        cause = first_line(error)[:_MAX_QUOTED_CHARACTERS]
        raise FiltraError(f"OpenML's {path.name} is no table of numbers ({cause}).") from error
    return rows.clip(0, 255).astype(np.uint8)


def _gzipped_idx(array: np.ndarray) -> bytes:
    header = IDX_MAGIC + bytes([array.ndim]) + np.array(array.shape, ">u4").tobytes()
    return gzip.compress(header + array.tobytes(), compresslevel=1, mtime=0)


def idx_files(path: Path, copy: Copy) -> dict[str, bytes]:
    """The official files by name, if the table holds exactly their images and labels. A split may be at either end."""
    rows = _read_arff(path)
    files = {}
    for prefix, (count, checksum) in copy.splits.items():
        for candidate in (rows[:count], rows[-count:]):
            images = candidate[:, :-1]
            labels = candidate[:, -1]
            if hashlib.sha256(images.tobytes() + labels.tobytes()).hexdigest() == checksum:
                files[f"{prefix}-images-idx3-ubyte.gz"] = _gzipped_idx(images.reshape(-1, _SIDE, _SIDE))
                files[f"{prefix}-labels-idx1-ubyte.gz"] = _gzipped_idx(labels)
                break
        else:
            raise FiltraError(f"OpenML's {path.name} does not hold the official images and labels (wrong checksum).")
    return files
