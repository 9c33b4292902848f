"""The GPU script and tests run from a checkout that is not installed, with only the packages of a usual GPU image."""

import json
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from helpers import ROOT

# What the project can use but such an image lacks. It lacks pydantic too, which has to be brought along.
MISSING = "astropy e2cnn filtra h5py imagecodecs nibabel openpyxl pooch pydicom rasterio shapely zarr".split()

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="makes symbolic links")


def make_image(folder):
    """A virtual environment with links to all our packages but the missing ones. Returns its Python."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not any(name in entry.name.lower() for name in MISSING):
            (packages / entry.name).symlink_to(entry)
    return folder / "bin/python"


@pytest.fixture
def python(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    executable = make_image(tmp_path / "image")
    return lambda *arguments: subprocess.run([executable, *arguments], capture_output=True, text=True)


@pytest.mark.parametrize("name", ["filtra_cli", "imagecodecs"])
def test_the_image_lacks_the_project_and_the_packages(python, name):
    assert f"No module named '{name}'" in python("-c", f"import {name}").stderr


def test_the_script_runs_its_tests_and_trains(python):
    done = python(ROOT / "benchmarks/gpu.py", "tests", "filtra", "--device", "cpu", "--quick", "--out", "out")
    assert done.returncode == 0, done.stdout + done.stderr
    assert json.loads(Path("out/tests.json").read_bytes())["items"]["pytest -m gpu"]["passed"] > 0
    assert json.loads(Path("out/filtra.json").read_bytes())["items"]["kmnist-d8-reg"]["steps"] == 2
