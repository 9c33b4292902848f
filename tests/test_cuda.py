"""These skip without a CUDA device."""

import pytest
import torch
from helpers import relative_error, sets

from filtra_cli import build_model, check_equivariance

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")


@pytest.mark.parametrize("engine", ["auto", "dense", "spectral"])
def test_the_gpu_agrees_with_the_cpu(engine):
    network, x = (
        build_model("fmnist-d8-reg", {"model.width": 0.25, "model.engine": engine}).double(),
        torch.rand(4, 1, 28, 28),
    )
    expected = network(x.double())
    assert relative_error(network.cuda()(x.cuda().double()).cpu(), expected) < 1e-9
    assert check_equivariance(network.float(), size=(28, 31)).passed


def test_training_takes_the_gpu_in_mixed_precision_and_records_its_engines(filtra, tmp_path):
    result = filtra("train", "--preset", "quickstart", "--max-steps", 30, "--out", "run", "--json").json
    assert result["precision"] in ("bfloat16", "float16") and result["last_loss"] < result["first_loss"]
    assert "cuda" in (tmp_path / "run" / "engines.json").read_text()
    assert filtra("eval", "run", "--json").json["accuracy"] == pytest.approx(result["accuracy"], abs=0.3)
    assert filtra("train", "--resume", "run", *sets(train__max_steps=35), "--json").json["steps"] == 35
