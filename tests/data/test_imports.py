import subprocess
import sys

from helpers import ROOT

OPTIONAL = {"pooch", "requests", "imagecodecs", "pydicom", "rasterio", "shapely", "h5py", "zarr", "astropy", "openpyxl"}
LOAD_ARRAYS = """
import sys
import numpy as np

sys.path.insert(0, sys.argv[1])
sys.modules.update(dict.fromkeys(sys.argv[2:]))  # importing any of these now fails
from filtra_cli.data.datasets import load_dataset
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import labels_of

np.savez("data.npz", x=np.random.default_rng(0).random((20, 8, 8)), y=np.arange(20) % 2)
config = resolve("images", None, {"data.path": "data.npz"})
print(len(load_dataset(config, labels_of(config)).test))
"""


def test_arrays_load_without_any_optional_library():
    process = subprocess.run([sys.executable, "-c", LOAD_ARRAYS, ROOT, *OPTIONAL], capture_output=True, text=True)
    assert process.stdout.strip() == "2", process.stderr
