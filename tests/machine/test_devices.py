"""What can be known of other devices without one. test_gpu.py has the rest."""

import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import pytest
import simulated
import torch
import torch.nn.functional as F
from helpers import TINY
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from filtra_cli import build_model
from filtra_cli.errors import InputError
from filtra_cli.machine import devices
from filtra_cli.nn import FieldBatchNorm2d, FieldPool2d, FieldType, SteerableConv2d, fused_norm, moments
from filtra_cli.nn.engines import choice
from filtra_cli.tools.bench import meters
from filtra_cli.training.meter import Meter

FIELDS = FieldType.regular("c4", 2)
GPU = torch.device("cuda", 1)


class Calls(TorchDispatchMode):
    """The operators that run, each with its arguments and the float32 precisions in force."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.seen.append((func.overloadpacket.__name__, args, precisions()))
        return func(*args, **(kwargs or {}))


def precisions():
    return torch.backends.cudnn.conv.fp32_precision, torch.backends.cuda.matmul.fp32_precision


@pytest.mark.parametrize("layer", [SteerableConv2d(FIELDS, FIELDS, 5, 2, 2), FieldPool2d(FIELDS, 3, 2, 1, "mean")])
def test_no_mean_pool_is_padded(layer):
    with Calls() as calls:
        layer(torch.rand(1, 8, 10, 10))
    pools = [args for name, args, _ in calls.seen if name == "avg_pool2d"]
    assert pools
    assert not any(len(args) > 3 and any(args[3]) for args in pools)


def test_the_mean_pool_is_still_torchs():
    x = torch.rand(2, 8, 9, 9)
    torch.testing.assert_close(FieldPool2d(FIELDS, 3, 2, 1, "mean")(x), F.avg_pool2d(x, 3, 2, 1))


def test_other_devices_meet_no_batch_norm_kernel_no_channels_last_mean_pool_and_no_float64():
    network = build_model("images", {"model.width": 0.25}).to("meta")
    network.add_module("pool", FieldPool2d(FIELDS, 2, mode="mean"))
    with Calls() as calls:
        network(torch.empty(2, 3, 64, 64, device="meta")).sum().backward()
        network.pool(torch.empty(2, 4, 4, 8, device="meta").permute(0, 3, 1, 2))
    tensors = [(name, arg) for name, args, _ in calls.seen for arg in args if torch.is_tensor(arg) and arg.is_meta]
    assert not [name for name, tensor in tensors if "batch_norm" in name or tensor.dtype == torch.float64]
    assert {tensor.is_contiguous() for name, tensor in tensors if name == "avg_pool2d"} == {True}


def test_the_norm_without_fused_kernels_is_the_same(monkeypatch):
    norm = FieldBatchNorm2d(FIELDS)
    x = torch.randn(3, 8, 5, 5, requires_grad=True)

    def output_and_gradient():
        y = norm(x)
        return y, torch.autograd.grad(y, x, x.cos())

    fused = output_and_gradient()
    for module in (fused_norm, moments):
        monkeypatch.setattr(module, "channels_last_is_safe", lambda _: False)
    torch.testing.assert_close(output_and_gradient(), fused)


def test_float32_means_float32_in_every_command(filtra, images, monkeypatch, request):
    matmul = torch.backends.cuda.matmul
    request.addfinalizer(partial(setattr, matmul, "fp32_precision", matmul.fp32_precision))
    matmul.fp32_precision = "tf32"
    before = precisions()
    seen = set()
    conv2d = F.conv2d

    def recorded(*arguments, **options):
        seen.add(precisions())
        return conv2d(*arguments, **options)

    monkeypatch.setattr(F, "conv2d", recorded)
    for command in (
        ["train", "--data", images, *TINY, "--max-steps", 1, "--out", "run"],
        ["eval", "run"],
        ["predict", "run", images],
        ["check-equivariance", "run"],
    ):
        seen.clear()
        filtra(*command)
        assert seen == {("ieee", "ieee")}
        assert precisions() == before == ("tf32", "tf32")


def old_driver(patch):
    def unavailable():
        warnings.warn("CUDA initialization: The NVIDIA driver on your system is too old", stacklevel=1)
        return False

    patch.setattr(torch.cuda, "is_available", unavailable)


def old_card(patch):
    def no_kernel(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    for name, value in {"is_available": True, "device_count": 1, "set_device": None}.items():
        patch.setattr(torch.cuda, name, lambda *_, value=value: value)
    patch.setattr(torch, "ones", no_kernel)


def cpu_build(patch):
    patch.setattr(torch.cuda, "is_available", lambda: False)
    patch.setattr(torch.version, "cuda", None)
    patch.setattr(devices, "_has_nvidia_driver", lambda: True)


@pytest.mark.parametrize(
    ("fault", "cause"), [(old_driver, "too old"), (old_card, "no kernel"), (cpu_build, "CPU only")]
)
def test_an_unusable_gpu_is_named_with_the_remedy(monkeypatch, capsys, fault, cause):
    fault(monkeypatch)
    assert devices.pick_device("auto").type == "cpu"
    message = capsys.readouterr().err
    assert cause in message
    assert "FILTRA_TORCH" in message
    with pytest.raises(InputError, match=f"{cause}.*FILTRA_TORCH"):
        devices.pick_device("cuda")


def test_a_machine_without_a_gpu_hears_nothing_of_one(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert devices.pick_device("auto").type == "cpu"
    assert not capsys.readouterr().err


def test_timing_waits_for_the_tensors_own_device(monkeypatch):
    waited = []
    monkeypatch.setattr(torch.cuda, "synchronize", waited.append)
    meters.median_seconds({"nothing": list}, GPU, 1)
    assert set(waited) == {GPU}


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_first_timed_call_may_be_checkpointed(reentrant):
    layer = SteerableConv2d(FIELDS, FIELDS, 3, engine="dense")
    x = torch.rand(2, 8, 6, 6, requires_grad=True)
    expected = torch.autograd.grad(layer(x).sin().sum(), x)[0]
    chosen = []

    def as_on_a_gpu(inputs):
        if not chosen:
            chosen.append(choice.by_timing(lambda _, y: layer(y), inputs, list(layer.parameters())))
        return layer(inputs).sin()

    checkpoint(as_on_a_gpu, x, use_reentrant=reentrant).sum().backward()
    torch.testing.assert_close(x.grad, expected)


def test_peak_gpu_memory_leaves_out_the_first_step(monkeypatch):
    held = []
    monkeypatch.setattr(torch.cuda, "reset_peak_memory_stats", lambda device: held.clear())
    monkeypatch.setattr(torch.cuda, "max_memory_allocated", lambda device: max(held))
    sizes = iter([900, 100])
    assert meters.peak_cuda_bytes(lambda: held.append(next(sizes)), GPU) == 100


def test_overhead_counts_queued_work_as_work(monkeypatch):
    class Event:
        """The host passes at once, and the GPU takes 300 ms."""

        record = synchronize = staticmethod(int)

        def __init__(self, enable_timing):
            pass

        def elapsed_time(self, later):
            return 300

    monkeypatch.setattr(torch.cuda, "Event", Event)
    meter = Meter(GPU)
    for _ in range(3):
        with meter.busy():
            pass
        meter.spend(0.01)
    meter.spend(0.97)
    meter.settle()
    assert meter.overhead_percent == pytest.approx(10)


@pytest.mark.skipif(not simulated.AVAILABLE, reason="this torch cannot register a device from Python")
@pytest.mark.parametrize("tests", ["simulation or reads_nothing or bench", "every_command"])
def test_on_a_simulated_device(tests):
    command = [sys.executable, "-m", "pytest", "-n0", "-k", tests, Path(__file__).with_name("test_gpu.py")]
    done = subprocess.run(
        command, env=os.environ | {"FILTRA_TEST_DEVICE": simulated.NAME}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert " passed" in done.stdout, done.stdout + done.stderr
    assert "skipped" not in done.stdout, done.stdout + done.stderr
