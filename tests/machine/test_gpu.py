"""`pytest -m gpu`. FILTRA_TEST_DEVICE names another device than `cuda`; `sim` is that of tests/simulated.py."""

import copy
import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import simulated
import torch
from conftest import TASKS
from helpers import ROOT, randomise, relative_error, sets
from torch.utils.checkpoint import checkpoint

from filtra_cli import check_equivariance, load_model, predict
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
ON_CUDA = DEVICE.startswith("cuda")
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
    pytest.mark.skipif(ON_CUDA and not torch.cuda.is_available(), reason="needs CUDA"),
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
    layers = randomise(smooth_layers(engine))
    x = torch.randn(4, *size, FIELDS.channels).permute(0, 3, 1, 2)

    def results(module, inputs):
        y = checkpoint(module, inputs, use_reentrant=False) if checkpointed else module(inputs)
        return [y, *torch.autograd.grad(y.sin().sum(), [inputs, *module.parameters()])]

    actual = results(copy.deepcopy(layers).to(DEVICE), x.to(DEVICE).requires_grad_())
    for result, expected in zip(actual, results(layers.double(), x.double().requires_grad_()), strict=True):
        assert relative_error(result.cpu(), expected) < 1e-4


@engines
@pytest.mark.parametrize("preset", NETWORKS)
def test_whole_networks_agree_with_the_cpu_and_are_exact(preset, engine):
    network = randomise(build_network(resolve(preset, None, NETWORKS[preset] | {"model.engine": engine}))).eval()
    x = torch.rand(4, network.spec.channels, 32, 32)
    with torch.no_grad(), true_float32():
        expected = network(x)
        assert relative_error(network.to(DEVICE)(x.to(DEVICE)).cpu(), expected) < 1e-4
    assert check_equivariance(network, size=(28, 31)).passed


def small_config(name, changes):
    """A narrow network for that task, on 24x24 images."""
    info = TASKS[name]
    settings = {"task": info.task, "data.size": 24, "model.width": 0.25, "train.precision": "float32"}
    if info.when:
        settings[info.when] = "x"
    return resolve(None, None, settings | changes)


def random_split(task):
    return task.dummy_split(np.random.default_rng(0).integers(0, 256, (3, task.spec.channels, 24, 24), np.uint8))


# The largest relative errors of outputs and of gradients. A gradient jumps where rounding flips a ReLU or a maximum.
TOLERANCES = {"float32": (1e-4, 2e-2), "float16": (2e-2, 0.25), "bfloat16": (0.1, 0.6)}
LOSS_SCALE = 64  # keeps float16 gradients from underflowing


@pytest.mark.parametrize("precision", TOLERANCES)
@engines
@pytest.mark.parametrize("name", TASKS)
@true_float32()
def test_each_task_has_the_cpus_outputs_and_gradients(name, engine, precision):
    def outputs_and_gradient(network, device, dtype):
        task = task_of(network)
        split = random_split(task)
        batch = task.batch(split, split.positions, task.training_transforms(3, 0), device)
        with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
            outputs = network.to(device).train()(batch.images, batch.moments)
        loss = task.training_losses(outputs.float(), batch.targets, torch.clone).mean()
        gradients = torch.autograd.grad(LOSS_SCALE * loss, list(network.parameters()))
        return outputs.float().cpu(), torch.cat([gradient.flatten() for gradient in gradients]).cpu()

    reference = build_network(small_config(name, {"model.engine": "dense", "model.dropout": 0.0}))
    network = build_network(small_config(name, {"model.engine": engine, "model.dropout": 0.0}))
    with torch.no_grad():
        for weight in reference.parameters():  # a head that starts at zero would pass no gradient on
            weight.add_(torch.randn_like(weight), alpha=0.02)
    network.load_state_dict(reference.state_dict())
    expected_outputs, expected_gradient = outputs_and_gradient(reference, torch.device("cpu"), torch.float32)
    outputs, gradient = outputs_and_gradient(network, torch.device(DEVICE), getattr(torch, precision))
    output_tolerance, gradient_tolerance = TOLERANCES[precision]
    assert relative_error(outputs, expected_outputs) < output_tolerance
    assert relative_error(gradient, expected_gradient) < gradient_tolerance


KILLED_BEFORE_STEP_5 = """
import os, signal
from filtra_cli.cli.app import main
from filtra_cli.training.stepping import Stepper

step = Stepper.step

def step_or_die(self, batch, size, number, rate):
    if number == 5:
        os.kill(os.getpid(), signal.SIGKILL)
    return step(self, batch, size, number, rate)

Stepper.step = step_or_die
main()
"""


def python(*arguments, **variables):
    """Run Python in a new process, which finds this checkout whether or not it is installed."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path} | variables
    return subprocess.run([sys.executable, *map(str, arguments)], env=environment, capture_output=True, text=True)


@pytest.mark.skipif(DEVICE == simulated.NAME, reason="a new process has no simulated device")
def test_a_killed_run_resumes_and_opens_where_there_is_no_gpu(filtra, example):
    flags = [*example("classify").flags, "--max-steps", 8, *sets(train__device=DEVICE, train__checkpoint_minutes=0)]
    unbroken = filtra("train", *flags, "--out", "unbroken", "--json").json
    killed = python("-c", KILLED_BEFORE_STEP_5, "train", *flags, "--out", "run")
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert Path("run/last.pt").exists()
    resumed = filtra("train", "--resume", "run", "--json").json
    assert resumed["steps"] == 8
    # A GPU adds in no fixed order, so there two runs agree only closely.
    assert resumed["loss"] == pytest.approx(unbroken["loss"], rel=1e-2)

    on_cpu = python("-m", "filtra_cli", "eval", "run", "--json", CUDA_VISIBLE_DEVICES="")
    assert on_cpu.returncode == 0, on_cpu.stderr
    assert json.loads(on_cpu.stdout)["loss"] == pytest.approx(resumed["loss"], rel=1e-4)


@pytest.mark.parametrize(("precision", "optimizer"), [("float32", "muon"), ("mixed", "muon"), ("mixed", "group-muon")])
def test_a_short_run_and_its_resume(filtra, precision, optimizer):
    recipe = sets(train__precision=precision, train__optimizer=optimizer)
    flags = ["--max-steps", 30, "--limit", 500, "--device", DEVICE, *recipe]
    result = filtra("train", "--preset", "quickstart", *flags, "--out", "run", "--json").json
    assert result["last_loss"] < result["first_loss"]
    assert DEVICE.partition(":")[0] in Path("run/engines.json").read_text()
    if ON_CUDA:
        assert (result["precision"] == "float32") == (precision == "float32")
        assert 0 <= result["overhead_percent"] < 100
    assert filtra("eval", "run", "--device", "cpu", "--json").json["loss"] == pytest.approx(result["loss"], rel=1e-4)
    resumed = filtra("train", "--resume", "run", "--max-steps", 40, "--json").json
    assert resumed["steps"] == 40
    assert resumed["last_loss"] < result["first_loss"]


MAX_UPLOADS = 8  # a batch's images, targets and transforms


@contextmanager
def no_waiting():
    """Fails if the host reads a value back. A simulated device also counts its uploads."""
    simulated.traffic.clear()
    if ON_CUDA:
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield simulated.traffic
    finally:
        if ON_CUDA:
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
def test_a_step_reads_nothing_back_and_uploads_only_its_batch(name, changes):
    stepper = Stepper(build_network(small_config(name, changes)), torch.device(DEVICE), Ranks())
    task = stepper.task
    split = random_split(task)

    def step(number):
        batch = task.batch(split, split.positions, task.training_transforms(3, number), stepper.device)
        return stepper.step(batch, 3, number, 1e-3)

    step(0)
    with no_waiting() as traffic:
        loss = step(1)
    assert 0 < loss.item() < 100
    if DEVICE == simulated.NAME:
        assert 0 < traffic["uploads"] <= MAX_UPLOADS


@pytest.mark.parametrize("name", TASKS)
def test_every_command_on_every_task(filtra, example, name):
    on_device = ("--device", DEVICE)
    data = example(name)
    filtra("train", *data.flags, "--max-steps", 2, *sets(train__device=DEVICE, train__test=False), "--out", "run")
    result = filtra("train", "--resume", "run", "--max-steps", 3, *sets(train__test=True), "--json").json
    assert filtra("eval", "run", *on_device, "--plots", ".", "--json").json["loss"] == pytest.approx(result["loss"])
    assert filtra("eval", "run", "--device", "cpu", "--json").json["loss"] == pytest.approx(result["loss"], rel=1e-4)
    network = load_model("run")
    image = next(path for path in sorted(data.data.rglob("*.png")) if "masks" not in path.parts)
    files = ["--out", "out", "--overlays", "--probabilities"] if isinstance(task_of(network), PixelTask) else []
    (row,) = filtra("predict", "run", image, *files, *on_device, "--json").json
    (expected,) = filtra("predict", "run", image, *files, "--device", "cpu", "--json").json
    numbers = {key: value for key, value in expected.items() if isinstance(value, float)}
    assert row.keys() == expected.keys()
    assert {key: row[key] for key in numbers} == pytest.approx(numbers, rel=1e-3)
    assert check_equivariance(network.to(DEVICE), size=(20, 20)).passed
    filtra("export", "run", "--format", "safetensors", "--out", "m.safetensors")


def test_every_command_with_unlabelled_images(filtra, example):
    np.save("unlabelled.npy", np.random.default_rng(0).integers(0, 256, (20, 16, 16, 3), np.uint8))
    flags = *example("classify").flags, *sets(train__device=DEVICE, train__to_label=2), "--epochs", 1
    result = filtra("train", *flags, "--unlabelled", "unlabelled.npy", "--out", "run", "--json").json
    assert result["pool"]["samples"] == 20
    assert len(Path("run/to-label.csv").read_text().splitlines()) == 3
    image = np.load("unlabelled.npy")[0]
    on_device = predict(load_model("run").to(DEVICE), image)
    on_cpu = predict(load_model("run"), image)
    assert on_device["probability"] == pytest.approx(on_cpu["probability"], rel=1e-4)


def test_bench_names_the_device_and_the_versions(filtra):
    flags = "--batch-size", 2, "--rounds", 1, "--no-memory", "--no-exports", "--no-e2cnn", "--device", DEVICE
    out = filtra("bench", "--preset", "quickstart", *sets(model__channels="8,8", model__pool_after="1"), *flags).out
    assert "operations" in out
    assert torch.__version__.partition("+")[0] in out
    if ON_CUDA:
        assert torch.cuda.get_device_name(DEVICE) in out
