"""Exports that each release wrote with its own code still open, and give the answers that its network gave."""

import json

import numpy as np
import pytest
import torch
from helpers import FIXTURES

from filtra_cli import load_model
from filtra_cli.tools.export import onnx_format, pt2_format, safetensors_format

LOADERS = {"onnx": onnx_format.load, "pt2": pt2_format.load, "safetensors": safetensors_format.load}


@pytest.mark.parametrize("suffix", LOADERS)
@pytest.mark.parametrize("release", [1, 2, 3, 4])
def test_an_export_of_a_release_gives_its_stored_answers(release, suffix):
    folder = FIXTURES / f"exports-format-{release}"
    stored = json.loads((folder / "outputs.json").read_text())
    network = load_model(FIXTURES / stored["source"])
    shape = (2, network.spec.channels, network.spec.size, network.spec.size)
    images = torch.from_numpy(np.random.RandomState(0).rand(*shape)).float()
    expected = torch.tensor(stored["outputs"])
    exported = LOADERS[suffix](folder / f"model.{suffix}")
    torch.testing.assert_close(exported(images), expected, rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(network(images), expected, rtol=1e-4, atol=1e-5)
