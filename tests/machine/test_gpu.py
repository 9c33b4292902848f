"""`pytest -m gpu`. FILTRA_TEST_DEVICE names another device than `cuda`; with `cpu` the tests try only themselves."""

import copy
import os
from pathlib import Path

import pytest
import torch
from helpers import randomise, relative_error, sets
from torch.utils.checkpoint import checkpoint

from filtra_cli import check_equivariance
from filtra_cli.config.resolve import resolve
from filtra_cli.nn import FieldBatchNorm2d, FieldPool2d, FieldSequential, FieldType, SteerableConv2d
from filtra_cli.nn.modes import true_float32
from filtra_cli.tasks import build_network

DEVICE = os.environ.get("FILTRA_TEST_DEVICE", "cuda")
FIELDS = FieldType.regular("d8", 2)
NETWORKS = {
    "fmnist-d8-reg": {"model.width": 0.25},
    "cifar10-c8-cls": {"model.width": 1, "model.depth": 10},
    "segment": {},
    "images": {"model.width": 0.5},
    "images-pretrained": {},
    "mnist-c8-upright": {"model.width": 0.5},
}
engines = pytest.mark.parametrize("engine", ["auto", "dense", "spectral"])
pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(DEVICE.startswith("cuda") and not torch.cuda.is_available(), reason="needs CUDA"),
]


def smooth_layers(engine):
    """No ReLU or maximum, whose gradients jump when rounding differs."""
    return FieldSequential(
        SteerableConv2d(FIELDS, FIELDS, 5, stride=2, padding=2, bias=False, engine=engine),
        FieldBatchNorm2d(FIELDS),
        torch.nn.Tanh(),
        FieldPool2d(FIELDS, 3, 2, 1, "mean"),
        SteerableConv2d(FIELDS, FIELDS, 3, padding=1, engine=engine),
    )


@engines
@pytest.mark.parametrize("checkpointed", [False, True])
@pytest.mark.parametrize("size", [(16, 16), (21, 80)])
@true_float32()
def test_outputs_and_gradients_are_the_cpus(engine, size, checkpointed):
    layers, x = randomise(smooth_layers(engine)), torch.randn(4, *size, FIELDS.channels).permute(0, 3, 1, 2)

    def results(module, given):
        y = checkpoint(module, given, use_reentrant=False) if checkpointed else module(given)
        return [y, *torch.autograd.grad(y.sin().sum(), [given, *module.parameters()])]

    found = results(copy.deepcopy(layers).to(DEVICE), x.to(DEVICE).requires_grad_())
    for ours, expected in zip(found, results(layers.double(), x.double().requires_grad_()), strict=True):
        assert relative_error(ours.cpu(), expected) < 1e-4


@engines
@pytest.mark.parametrize("preset", NETWORKS)
def test_whole_networks_agree_with_the_cpu_and_are_exact(preset, engine):
    network = randomise(build_network(resolve(preset, None, NETWORKS[preset] | {"model.engine": engine}))).eval()
    x = torch.rand(4, network.spec.channels, 32, 32)
    with torch.no_grad(), true_float32():
        expected = network(x)
        assert relative_error(network.to(DEVICE)(x.to(DEVICE)).cpu(), expected) < 1e-4
    assert check_equivariance(network, size=(28, 31)).passed


@pytest.mark.parametrize(("precision", "optimizer"), [("float32", "muon"), ("mixed", "muon"), ("mixed", "group-muon")])
def test_a_short_run_and_its_resume(filtra, precision, optimizer):
    recipe = sets(train__precision=precision, train__optimizer=optimizer)
    flags = ["--max-steps", 30, "--limit", 500, "--device", DEVICE, *recipe]
    result = filtra("train", "--preset", "quickstart", *flags, "--out", "run", "--json").json
    assert (
        result["last_loss"] < result["first_loss"] and DEVICE.partition(":")[0] in Path("run/engines.json").read_text()
    )
    if DEVICE.startswith("cuda"):
        assert (result["precision"] == "float32") == (precision == "float32")
        assert 0 <= result["overhead_percent"] < 100
    assert filtra("eval", "run", "--device", "cpu", "--json").json["loss"] == pytest.approx(result["loss"], rel=1e-4)
    resumed = filtra("train", "--resume", "run", "--max-steps", 40, "--json").json
    assert resumed["steps"] == 40 and resumed["last_loss"] < result["first_loss"]
