"""`pytest -m gpu`. FILTRA_TEST_DEVICE names another device than `cuda`; `sim` is that of tests/simulated.py."""

import copy
import os
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import simulated
import torch
from conftest import TASKS
from helpers import randomise, relative_error, sets
from torch.utils.checkpoint import checkpoint

from filtra_cli import check_equivariance, load_model, predict
from filtra_cli.data import augment
from filtra_cli.machine.ranks import Ranks
from filtra_cli.nn import FieldBatchNorm2d, FieldPool2d, FieldSequential, FieldType, SteerableConv2d
from filtra_cli.nn.modes import true_float32
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import build_network, task_of
from filtra_cli.tasks.per_pixel import PixelTask
from filtra_cli.training.stepping import Stepper

DEVICE = os.environ.get("FILTRA_TEST_DEVICE", "cuda")
if DEVICE == simulated.NAME:
    simulated.register()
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


@contextmanager
def no_waiting():
    """Fails if the host reads a value back. A simulated device also counts its uploads."""
    simulated.traffic.clear()
    if DEVICE.startswith("cuda"):
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield simulated.traffic
    finally:
        if DEVICE.startswith("cuda"):
            torch.cuda.set_sync_debug_mode("default")
    assert not simulated.traffic["reads"], "the host waited for the device"


@pytest.mark.skipif(DEVICE != simulated.NAME, reason="tests the simulation")
def test_the_simulation_sees_read_backs_and_mixed_devices():
    x = torch.ones(3, device=DEVICE)
    for read in (x.sum().item, x.cpu, x.tolist, lambda: x[x > 0], lambda: bool(x[0])):
        with pytest.raises(AssertionError, match="waited"), no_waiting():
            read()
    with pytest.raises(RuntimeError, match="two devices"):
        x + torch.ones(3)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *((name, {}) for name in TASKS),
        ("classify", {"model.pretrained": "test_resnet"}),
        ("objects", {"model.pretrained": "test_resnet", "data.angle_column": "x"}),
        ("classify", {"model.antialias": True, "model.dropout": 0.1, "train.average": 0.9, "train.optimizer": "adam"}),
    ],
)
def test_a_step_reads_nothing_back_and_uploads_only_its_batch(monkeypatch, name, changes):
    listing, small = TASKS[name], {"data.size": 24, "model.width": 0.25, "train.precision": "float32"}
    config = resolve(
        None, None, {"task": listing.task} | ({listing.when: "x"} if listing.when else {}) | small | changes
    )
    stepper = Stepper(build_network(config), torch.device(DEVICE), Ranks())
    task = stepper.task
    split = task.stand_in(np.random.default_rng(0).integers(0, 256, (3, task.spec.channels, 24, 24), np.uint8))
    sent, ask = [], augment._pins
    monkeypatch.setattr(augment, "_pins", lambda device: sent.append(device) or ask(device))

    def step(number):
        sent.clear()
        return stepper.step(
            task.batch(split, split.positions, task.training_transforms(3, number), stepper.device), 3, number, 1e-3
        )

    step(0)
    with no_waiting() as traffic:
        loss = step(1)
    assert 0 < loss.item() < 100 and (DEVICE != simulated.NAME or traffic["uploads"] == len(sent) <= 8)


@pytest.mark.parametrize("name", TASKS)
def test_every_command_on_every_task(filtra, example, name):
    there, data = ("--device", DEVICE), example(name)
    filtra("train", *data.flags, "--max-steps", 2, *sets(train__device=DEVICE, train__test=False), "--out", "run")
    result = filtra("train", "--resume", "run", "--max-steps", 3, *sets(train__test=True), "--json").json
    assert filtra("eval", "run", *there, "--plots", ".", "--json").json["loss"] == pytest.approx(result["loss"])
    assert filtra("eval", "run", "--device", "cpu", "--json").json["loss"] == pytest.approx(result["loss"], rel=1e-4)
    network, image = (
        load_model("run"),
        next(path for path in sorted(data.data.rglob("*.png")) if "masks" not in path.parts),
    )
    files = ["--out", "out", "--overlays", "--probabilities"] * isinstance(task_of(network), PixelTask)
    (row,), (expected,) = (
        filtra("predict", "run", image, *files, "--device", d, "--json").json for d in (DEVICE, "cpu")
    )
    numbers = {key: value for key, value in expected.items() if isinstance(value, float)}
    assert row.keys() == expected.keys() and {key: row[key] for key in numbers} == pytest.approx(numbers, rel=1e-3)
    assert check_equivariance(network.to(DEVICE), size=(20, 20)).passed
    filtra("export", "run", "--format", "safetensors", "--out", "m.safetensors")


def test_every_command_with_a_pool(filtra, example):
    np.save("pool.npy", np.random.default_rng(0).integers(0, 256, (20, 16, 16, 3), np.uint8))
    flags = *example("classify").flags, *sets(train__device=DEVICE, train__to_label=2), "--epochs", 1
    result = filtra("train", *flags, "--unlabelled", "pool.npy", "--out", "run", "--json").json
    assert result["pool"]["samples"] == 20 and len(Path("run/to-label.csv").read_text().splitlines()) == 3
    there, here = (predict(load_model("run").to(device), np.load("pool.npy")[0]) for device in (DEVICE, "cpu"))
    assert there["probability"] == pytest.approx(here["probability"], rel=1e-4)


def test_bench_names_the_device_and_the_versions(filtra):
    flags = "--batch-size", 2, "--rounds", 1, "--no-memory", "--no-exports", "--no-e2cnn", "--device", DEVICE
    out = filtra("bench", "--preset", "quickstart", *sets(model__channels="8,8", model__pool_after="1"), *flags).out
    assert "operations" in out and torch.__version__.partition("+")[0] in out
    assert (torch.cuda.get_device_name(DEVICE) if DEVICE.startswith("cuda") else "") in out
