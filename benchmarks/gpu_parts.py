"""The parts of gpu.py. A part is a dict of items; an item takes the seconds left, and returns what it measured."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import torch
from torch._dynamo.utils import counters

from filtra_cli.config.schema import Config
from filtra_cli.errors import Interrupted
from filtra_cli.machine.devices import autocast_dtype
from filtra_cli.machine.ranks import Ranks
from filtra_cli.models.network import Network, convolutions
from filtra_cli.nn import SteerableConv2d
from filtra_cli.nn.modes import dtype_name
from filtra_cli.runs.resolve import resolve
from filtra_cli.tools.bench import rival, workloads
from filtra_cli.tools.bench.meters import Work, median_seconds, operations, peak_cuda_bytes
from filtra_cli.training import launch
from filtra_cli.training.stepping import Stepper

ROOT = Path(__file__).resolve().parents[1]

PAPER_PRESET = "kmnist-d8-reg"
ENGINE_PRESETS = (PAPER_PRESET, "kmnist-d8-reg-fast", "images", "segment", "objects", "cifar10-c8-cls")
COMPILE_PRESETS = ("kmnist-d8-reg-fast", "objects", PAPER_PRESET)
PRECISIONS = ("float32", "mixed")
ROUNDS = 9
COMPARED_STEPS = 10
COMPARED_LEARNING_RATE = 1e-3
# Compiling changes only rounding. Over ten steps that moves a loss far less than this, and a wrong update more.
MAX_LOSS_DIFFERENCE = 0.02

QUICK_SETTINGS = {"model.width": 0.06, "train.batch_size": 2}
QUICK_TESTS = "test_each_task_has and classify and dense and float32"

Item = Callable[[float], dict[str, Any]]


class OutOfTime(Exception):
    """The part's time is over."""


class Options(NamedTuple):
    device: torch.device
    quick: bool
    data: Path | None
    runs: Path

    @property
    def rounds(self) -> int:
        return 1 if self.quick else ROUNDS

    def config(self, preset: str, settings: dict[str, Any]) -> Config:
        return resolve(preset, None, settings | QUICK_SETTINGS if self.quick else settings)


def run_tests(options: Options, seconds: float) -> dict[str, Any]:
    report = options.runs / "tests.xml"
    report.unlink(missing_ok=True)
    command = [sys.executable, "-m", "pytest", "-m", "gpu", f"--junitxml={report}", "-p", "no:cacheprovider"]
    if options.quick:
        command += ["-n0", "-k", QUICK_TESTS]
    environment = os.environ | {"FILTRA_TEST_DEVICE": str(options.device)}
    with subprocess.Popen(command, cwd=ROOT, env=environment) as pytest:
        try:
            pytest.wait(seconds)
        except subprocess.TimeoutExpired:
            pytest.send_signal(signal.SIGINT)  # it still writes its report
    passed = 0
    failures = {}
    for case in ElementTree.parse(report).iter("testcase"):
        problems = [*case.iter("failure"), *case.iter("error")]
        if problems:
            failures[case.get("name")] = problems[0].get("message")
        elif case.get("name") and case.find("skipped") is None:
            passed += 1
    status = "done" if pytest.returncode == 0 and passed else "failed"
    return {"status": status, "exit_status": pytest.returncode, "passed": passed, "failures": failures}


def write_random_kmnist(path: Path) -> Path:
    """A few images of KMNIST's shape, for the rehearsal."""
    images = np.random.default_rng(0).integers(0, 256, (50, 28, 28), np.uint8)
    labels = np.arange(len(images)) % 10
    np.savez(path, x_train=images[:40], y_train=labels[:40], x_test=images[40:], y_test=labels[40:])
    return path


def train(preset: str, options: Options, seconds: float) -> dict[str, Any]:
    """Train the preset as `filtra train` does. At the time limit the run saves, and the next call resumes it."""
    settings: dict[str, Any] = {"train.device": str(options.device)}
    if options.quick:
        data = write_random_kmnist(options.runs / "kmnist.npz")
        settings |= QUICK_SETTINGS | {"data.path": str(data), "train.max_steps": 2}
    elif options.data:
        settings["data.path"] = str(options.data)
    folder = options.runs / preset
    timer = threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGTERM))
    timer.start()
    try:
        if (folder / "config.yaml").exists():
            return launch.resume(folder, {}, print)
        return launch.start(launch.new_config(preset, None, settings), folder, print)
    except Interrupted:
        if not timer.finished.is_set():  # the user stopped it
            raise KeyboardInterrupt from None
        raise OutOfTime from None
    finally:
        timer.cancel()


def time_and_memory(makers: dict[str, Callable[[], Work]], options: Options) -> dict[str, Any]:
    """Seconds and peak megabytes by variant. The memory includes the network's, and is measured only on CUDA."""
    device = options.device
    works = {}
    megabytes = {}
    for variant, make_work in makers.items():
        held_by_others = torch.cuda.memory_allocated(device) if device.type == "cuda" else 0
        works[variant] = make_work()
        if device.type == "cuda":
            megabytes[variant] = (peak_cuda_bytes(works[variant], device) - held_by_others) / 1e6
    seconds = median_seconds(works, device, options.rounds)
    return {
        "seconds": seconds,
        "peak_megabytes": megabytes,
        "operations": {variant: operations(work) for variant, work in works.items()},
        "times_faster_than_plain": {variant: seconds["plain"] / seconds[variant] for variant in seconds},
    }


def engine_choices(network: Network) -> dict[str, dict[str, str]]:
    layers = convolutions(network)
    return {name: layer.choices for name, layer in layers.items() if isinstance(layer, SteerableConv2d)}


def compare_engines(preset: str, precision: str, variants: list[str], options: Options, _: float) -> dict[str, Any]:
    """`filtra` is the engine `auto`. It should be about as fast as the better of `dense` and `spectral`."""
    device = options.device
    config = options.config(preset, {"train.precision": precision})
    dtype = autocast_dtype(precision, device) or torch.float32
    images = workloads.batch_loader(config, device)().images
    trained = {}

    def training_step(variant: str) -> Work:
        trained[variant] = workloads.build_variant(config, variant)
        return workloads.training_step(trained[variant], device)

    def inference(variant: str) -> Work:
        return workloads.inference(workloads.build_variant(config, variant).to(device), variant, images, dtype)

    return {
        "batch_size": len(images),
        "dtype": dtype_name(dtype),
        "train_step": time_and_memory({name: partial(training_step, name) for name in variants}, options),
        "inference": time_and_memory({name: partial(inference, name) for name in variants}, options),
        "auto_chose": engine_choices(trained["filtra"]),
    }


def engine_items(options: Options) -> dict[str, Item]:
    items: dict[str, Item] = {}
    variants = ["filtra", "dense", "spectral", "plain"]
    for preset in ENGINE_PRESETS[:1] if options.quick else ENGINE_PRESETS:
        for precision in PRECISIONS:
            items[f"{preset} {precision}"] = partial(compare_engines, preset, precision, variants, options)
    if rival.installed():  # an item of its own, so that its failure costs no other figure
        with_e2cnn = ["filtra", "e2cnn", "plain"]
        items[f"{PAPER_PRESET} float32 e2cnn"] = partial(compare_engines, PAPER_PRESET, "float32", with_e2cnn, options)
    return items


def compare_compiled(preset: str, options: Options, _: float) -> dict[str, Any]:
    """Train the same start on the same batch, with and without `train.compile`."""
    device = options.device
    counters.clear()
    steps = {}
    losses = {}
    first_steps_seconds = {}
    # Generating code takes minutes on a CPU, so the rehearsal only traces the step.
    with torch.compiler.set_stance(force_backend="eager") if options.quick else nullcontext():
        for name, is_compiled in {"eager": False, "compiled": True}.items():
            config = options.config(preset, {"train.compile": is_compiled, "model.dropout": 0.0})
            stepper = Stepper(workloads.build_variant(config, "filtra"), device, Ranks())
            batch = workloads.batch_loader(config, device)()
            step = partial(stepper.step, batch, len(batch.images))
            start = time.perf_counter()
            losses[name] = [step(number, COMPARED_LEARNING_RATE).item() for number in range(COMPARED_STEPS)]
            first_steps_seconds[name] = time.perf_counter() - start
            steps[name] = partial(step, COMPARED_STEPS, 0.0)
        seconds = median_seconds(steps, device, options.rounds)
    torch.compiler.reset()
    agree = np.allclose(losses["compiled"], losses["eager"], rtol=MAX_LOSS_DIFFERENCE, atol=0)
    return {
        "status": "done" if agree else "failed",
        "losses": losses,
        "graph_breaks": sum(counters["graph_break"].values()),
        "cudagraph_skips": counters["inductor"]["cudagraph_skips"],
        "first_steps_seconds": first_steps_seconds,
        "seconds": seconds,
        "times_faster": seconds["eager"] / seconds["compiled"],
    }


def compile_items(options: Options) -> dict[str, Item]:
    presets = (PAPER_PRESET,) if options.quick else COMPILE_PRESETS
    return {preset: partial(compare_compiled, preset, options) for preset in presets}


def training_items(preset: str, options: Options) -> dict[str, Item]:
    return {preset: partial(train, preset, options)}


PARTS: dict[str, Callable[[Options], dict[str, Item]]] = {
    "tests": lambda options: {"pytest -m gpu": partial(run_tests, options)},
    "filtra": partial(training_items, PAPER_PRESET),
    "r2conv": partial(training_items, f"{PAPER_PRESET}-r2conv"),
    "vanilla": partial(training_items, f"{PAPER_PRESET}-conv"),
    "engines": engine_items,
    "compile": compile_items,
}
