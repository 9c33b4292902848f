"""Only a file that needs a library makes filtra import it."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from helpers import TINY, save, spotted, write_spotted

import filtra_cli

OPTIONAL = ["astropy", "h5py", "imagecodecs", "nibabel", "openpyxl", "pydicom", "rasterio", "shapely", "zarr"]
# A fresh interpreter, since this one has imported them all.
SCRIPT = """
import json, runpy, sys

root, blocked, commands = json.loads(sys.argv[1])
sys.path.insert(0, root)
sys.modules.update(dict.fromkeys(blocked))
statuses = []
for command in commands:
    sys.argv = ["filtra", *command]
    try:
        runpy.run_module("filtra_cli", run_name="__main__")
        statuses.append(0)
    except SystemExit as error:
        statuses.append(error.code or 0)
print(json.dumps(statuses))
"""


def test_arrays_train_without_them_and_other_files_name_the_missing_package():
    write_spotted("data", spotted(12))
    save("plain.tif", np.eye(40, dtype=np.uint8))
    save("lzw.tif", np.eye(40, dtype=np.uint8), compression="lzw")
    Path("wide.jp2").write_bytes(b"\xff\x4f\xff\x51")
    Path("labels.geojson").write_text("{}")
    commands = [
        ["train", "--data", "data", *map(str, TINY), "--max-steps", "1", "--out", "run"],
        ["inspect", "plain.tif"],
        ["inspect", "lzw.tif"],
        ["inspect", "wide.jp2"],
        ["inspect", "plain.tif", "--labels", "labels.geojson"],
    ]
    arguments = json.dumps([str(Path(filtra_cli.__file__).parents[1]), OPTIONAL, commands])
    process = subprocess.run([sys.executable, "-c", SCRIPT, arguments], capture_output=True, text=True, check=False)
    errors = " ".join(process.stderr.split())
    assert process.stdout.splitlines()[-1:] == ["[0, 0, 2, 2, 2]"], errors
    assert "lzw.tif needs imagecodecs" in errors
    assert "wide.jp2 needs imagecodecs" in errors
    assert 'pip install ".[geo]"' in errors
