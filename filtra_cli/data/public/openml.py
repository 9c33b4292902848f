"""OpenML's copies of public data sets, for when the official host is down. Each is one ARFF table."""

import gzip
import hashlib
from itertools import dropwhile, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filtra_cli.errors import FiltraError, first_line

_SIDE = 28


class Copy(NamedTuple):
    """`splits` has, by its files' prefix, each split's size and the SHA-256 of its official pixels and labels."""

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


def _rows(path: Path) -> np.ndarray:
    """After the line `@data`, each line has an image's pixels and then its label, which may be quoted."""
    with path.open(encoding="latin-1") as file:
        lines = islice(dropwhile(lambda line: line.strip().lower() != "@data", file), 1, None)
        bare = (line.replace("'", "").replace('"', "") for line in lines)
        try:
            return np.loadtxt([*bare] or ["0"], np.float32, "%", ",", ndmin=2).clip(0, 255).astype(np.uint8)
        except ValueError as error:
            raise FiltraError(f"OpenML's {path.name} is no table of numbers ({first_line(error)[:80]}).") from error


def _idx(array: np.ndarray) -> bytes:
    header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
    return gzip.compress(header + array.tobytes(), 1, mtime=0)


def idx_files(path: Path, copy: Copy) -> dict[str, bytes]:
    """The official files by name, if the table holds exactly their images and labels. A split may be at either end."""
    rows, files = _rows(path), {}
    for prefix, (count, checksum) in copy.splits.items():
        for part in (rows[:count], rows[-count:]):
            images, labels = part[:, :-1], part[:, -1]
            if hashlib.sha256(images.tobytes() + labels.tobytes()).hexdigest() == checksum:
                files[f"{prefix}-images-idx3-ubyte.gz"] = _idx(images.reshape(-1, _SIDE, _SIDE))
                files[f"{prefix}-labels-idx1-ubyte.gz"] = _idx(labels)
                break
        else:
            raise FiltraError(f"OpenML's {path.name} does not hold the official images and labels (wrong checksum).")
    return files
