"""The GPU script and tests run from a checkout that is not installed, with only the packages of a usual GPU image."""

import json
import os
import subprocess
import sys
from pathlib import Path

from helpers import ROOT

# What the project can use but such an image lacks. It lacks pydantic too, which has to be brought along.
MISSING = [
    "astropy",
    "e2cnn",
    "h5py",
    "imagecodecs",
    "nibabel",
    "openpyxl",
    "pooch",
    "pydicom",
    "rasterio",
    "shapely",
    "zarr",
]

# Python imports `sitecustomize` as it starts, so this holds in every process that the script starts too.
SITE_CUSTOMIZE = f"""
import os, sys

sys.modules.update(dict.fromkeys({MISSING!r}))
sys.path[:] = [folder for folder in sys.path if not os.path.exists(os.path.join(folder, "filtra_cli", "version.py"))]
"""


def python(*arguments):
    Path("sitecustomize.py").write_text(SITE_CUSTOMIZE)
    environment = os.environ | {"PYTHONPATH": str(Path.cwd())}
    return subprocess.run([sys.executable, *map(str, arguments)], env=environment, capture_output=True, text=True)


def test_the_stand_in_for_the_image_lacks_the_packages_and_the_project():
    for name in ("pydicom", "filtra_cli"):
        assert "ModuleNotFoundError" in python("-c", f"import {name}").stderr


def test_the_script_runs_its_tests_and_trains():
    done = python(ROOT / "benchmarks/gpu.py", "tests", "filtra", "--device", "cpu", "--quick", "--out", "out")
    assert done.returncode == 0, done.stdout + done.stderr
    assert json.loads(Path("out/tests.json").read_bytes())["items"]["pytest -m gpu"]["passed"] > 0
    assert json.loads(Path("out/filtra.json").read_bytes())["items"]["kmnist-d8-reg"]["steps"] == 2
