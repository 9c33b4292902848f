"""What a file declares is believed, an ambiguous file is refused, and older runs read as they did."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from helpers import no_data, on_map, save, write_dicom

from filtra_cli.errors import InputError
from filtra_cli.io import images
from filtra_cli.io.images import Choice, windows
from filtra_cli.io.images.box import Box

BANDS = np.random.default_rng(0).integers(1, 200, (4, 10, 12), np.uint8)


def read(name, **choice):
    return images.read(Path(name), Choice(**choice))


def bands_last(values):
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))
