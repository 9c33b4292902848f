"""./run, against an interpreter that only notes what it is asked."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import ROOT


@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")
def test_another_torch_build_is_installed_once_and_stays(tmp_path):
    Path(".venv/bin").mkdir(parents=True)
    for name in ("run", "pyproject.toml"):
        shutil.copy(ROOT / name, name)
    for name in ("python", "pip", "filtra"):
        Path(".venv/bin", name).write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/calls"\n')
        Path(".venv/bin", name).chmod(0o755)

    def installs(build):
        Path("calls").write_text("")
        subprocess.run(["./run", "filtra"], env=os.environ | {"FILTRA_TORCH": build, "PYTHON": "true"}, check=True)
        return [line for line in Path("calls").read_text().splitlines() if "pip install" in line]

    assert len(installs("")) == 1
    build, project = installs("--index-url wheels")
    assert build.endswith("torch torchvision --index-url wheels") and "--editable" in project
    assert installs("--index-url wheels") == installs("") == []
