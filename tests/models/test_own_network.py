"""A backbone from the user's own file or module."""

import re
import shlex
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, at_step, relative_error, same_weights, sets

from filtra_cli import build_model, load_model
from filtra_cli.errors import InputError
from filtra_cli.models.network import convolutions, count_weights
from filtra_cli.nn import Group
from filtra_cli.symmetry.probes import rough_images
from filtra_cli.tools.checks.equivariance import check_equivariance

SOURCE = """
from pathlib import Path

import torch
from torch import nn
from filtra_cli.nn import *

Path("imported").touch()


def net(in_type, fields=2, last=None):
    hidden = FieldType.regular(in_type.group, fields)
    layers = [SteerableConv2d(in_type, hidden, 3, padding=1), FieldBatchNorm2d(hidden), nn.ReLU()]
    if last == "plain norm":
        layers.append(nn.BatchNorm2d(hidden.channels))
    if last == "plain pool":
        layers.append(nn.MaxPool2d(3, 2))
    if last == "pool":
        layers.append(FieldPool2d(hidden, 2))
    if last == "invariants":
        layers.append(GroupPool(hidden))
    if last == "instance norm":
        layers.append(FieldInstanceNorm2d(hidden))
    if last == "flat":
        layers += [GlobalPool2d(hidden), nn.Flatten()]
    return FieldSequential(*layers)


def by_channels(in_type):
    return net(in_type, 16 // in_type.group.order)


def unfair(in_type):
    return net(in_type, 2 if in_type.group.order > 1 else 100)


def untyped(in_type):
    return nn.Conv2d(in_type.channels, 4, 3)


def other_group(in_type):
    return net(FieldType.trivial("c4", in_type.channels))


def mistyped(in_type):
    module = net(in_type)
    module.out_type = in_type
    return module


def broken(in_type):
    return 1 / 0


class Levels(nn.Module):
    def __init__(self, in_type, odd_sides=True):
        super().__init__()
        self.out_type = FieldType.regular(in_type.group, 2)
        self.odd_sides = odd_sides
        self.first = net(in_type)
        self.below = FieldSequential(FieldPool2d(self.out_type, 2, mode="mean"), net(self.out_type))
        self.enlarge = FieldUpsample2d(self.out_type)

    def forward(self, x):
        x = self.first(x)
        return x + self.enlarge(self.below(x), x.shape[2:] if self.odd_sides else None)
"""
IMPORTED = Path("imported")
SMALL = ["--max-steps", 4, "--batch-size", 4, *sets(train__precision="float32", model__hidden=16)]


@pytest.fixture(autouse=True)
def net_file(tmp_path):
    path = tmp_path / "net.py"
    path.write_text(SOURCE)
    return path


def own(name="net", **options):
    flags = sets(model__backbone=f"net.py:{name}")
    return flags + sets(**{f"model__options__{key}": value for key, value in options.items()})


def built(name="net", preset="images", conv="filtra", **options):
    settings = {"model.backbone": f"net.py:{name}", "model.conv": conv, "model.options": options}
    return build_model(preset, settings).eval()


@pytest.fixture
def run(filtra, images):
    filtra("train", "--data", images, *own(), *SMALL, "--out", "run")
    IMPORTED.unlink()
    return Path("run")


def test_the_page_runs(filtra):
    page = (ROOT / "docs" / "own-network.md").read_text("utf-8")
    outputs = {}
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", page, re.S):
        if language == "python":
            assert len(block.splitlines()) <= 20
            Path("net.py").write_text(block)
            continue
        for line in block.splitlines():
            shortened = line.replace("--max-steps 300", "--max-steps 2 --limit 20").replace("0,1,2", "0")
            arguments = shlex.split(shortened)[1:]
            outputs[arguments[0]] = filtra(*arguments).out
    assert "Conv, quickstart" in outputs["report"]
    assert "Passed" in outputs["check-equivariance"]
    assert Path("filters.png").stat().st_size
    rows = filtra("report", "runs/own", "--json").json
    weights = {row["settings"]["model.conv"]: row["weights"] for row in rows}
    assert weights["vanilla"] > 2 * weights["filtra"]


def test_nothing_is_imported_from_a_run_without_trust(filtra, run, images):
    image = next(images.rglob("*.png"))
    commands = [
        ["eval", run],
        ["predict", run, image],
        ["predict", run / "best.pt", image],
        ["check-equivariance", run],
        ["export", run, "--format", "pt2", "--out", "model.pt2"],
        ["visualize-filters", run, "--out", "filters.png"],
        ["train", "--resume", run],
        ["train", "--init", run, "--data", images, "--out", "child"],
        ["train", "--config", run / "config.yaml", "--out", "again"],
        ["check-equivariance", "--config", run / "config.yaml"],
    ]
    for command in commands:
        assert "--trust-code" in filtra(*command, status=2).err
    with pytest.raises(InputError, match="trust_code=True"):
        load_model(run)
    filtra("report", run)

    config = run / "config.yaml"  # without its format, it looks like a hand-written one
    config.write_text(re.sub(r"format: \d+\n", "", config.read_text()))
    assert "--trust-code" in filtra("train", "--resume", run, status=2).err
    assert not IMPORTED.exists()


def test_with_trust_it_serves_every_command_and_its_export_needs_none(filtra, run, images, net_file):
    image = next(images.rglob("*.png"))
    filtra("eval", run, "--trust-code")
    filtra("train", "--init", run, "--data", images, *SMALL[:4], "--out", "child", "--trust-code")
    (expected,) = filtra("predict", run, image, "--json", "--trust-code").json
    filtra("export", run, "--format", "onnx", "--out", "model.onnx", "--trust-code")
    for stored in (run / "best.pt", run / "last.pt", run / "result.json", Path("model.onnx")):
        assert str(net_file).encode() not in stored.read_bytes()

    IMPORTED.unlink()
    (actual,) = filtra("predict", "model.onnx", image, "--json").json
    assert actual == pytest.approx(expected, abs=1e-4)
    assert not IMPORTED.exists()


def test_a_run_keeps_its_answers_when_the_file_changes(run, net_file):
    x = rough_images(2, 3, (16, 16)).float()
    expected = load_model(run, trust_code=True)(x)
    net_file.write_text(SOURCE.replace("nn.ReLU", "nn.Tanh"))
    assert torch.equal(load_model(run, trust_code=True)(x), expected)

    Path("sent").mkdir()
    shutil.copy(run / "best.pt", "sent")
    with pytest.raises(InputError, match=r"missing or has changed.*backbone\.py"):
        load_model("sent/best.pt", trust_code=True)
    shutil.copy(run / "backbone.py", "sent")
    assert torch.equal(load_model("sent/best.pt", trust_code=True)(x), expected)


def test_resuming_is_exact_and_keeps_the_code_that_the_run_began_with(filtra, run, images, net_file, monkeypatch):
    command = ["train", "--data", images, *own(), *SMALL, "--out", "stopped"]
    at_step(monkeypatch, 2, lambda _: signal.raise_signal(signal.SIGINT))
    assert "--trust-code" in filtra(*command, status=130).err
    net_file.write_text(SOURCE.replace("nn.ReLU", "nn.Tanh"))
    assert "has changed since" in filtra(*command, "--continue", status=2).err
    filtra("train", "--resume", "stopped", "--trust-code")
    assert same_weights("stopped/last.pt", run / "last.pt")


@pytest.mark.parametrize(("last", "layer"), [("plain norm", "BatchNorm2d"), ("plain pool", "MaxPool2d")])
def test_training_stops_at_a_layer_that_breaks_the_symmetry(filtra, images, last, layer):
    command = ["train", "--data", images, *own(last=last), *SMALL, "--out", "run"]
    error = " ".join(filtra(*command, status=2).err.split())
    assert f"backbone.3 ({layer})" in error
    assert not Path("run").exists()
    filtra(*command, *sets(model__conv="vanilla"))


@pytest.mark.parametrize("name", ["net", "by_channels", "Levels"])
def test_the_baseline_is_as_wide_and_has_no_symmetry(name):
    network = built(name)
    baseline = built(name, conv="vanilla")
    for layer, plain in zip(*(convolutions(each.backbone).values() for each in (network, baseline)), strict=True):
        assert plain.in_type.group == Group(1)
        assert plain.expanded_weight().shape == layer.expanded_weight().shape
    assert count_weights(baseline.backbone) > 4 * count_weights(network.backbone)
    assert check_equivariance(network, size=8).passed
    assert not check_equivariance(baseline, size=8).passed


@pytest.mark.parametrize("odd_sides", [True, False])
def test_a_full_size_network_is_exact_and_its_reach_is_known(odd_sides):
    network = built("Levels", "segment", odd_sides=odd_sides).double()
    assert check_equivariance(network, size=(13, 18)).passed
    assert network.stride == 2

    moments = torch.tensor([[[0.5] * 3, [0.1] * 3]]).double()
    image = rough_images(1, 3, (9, 61))
    margin = 2 * (network.receptive_radius // 2 + 1)
    tile = network(image[..., 30 - margin : 31 + margin], moments)
    assert margin < 30
    assert relative_error(tile[..., margin], network(image, moments)[..., 30]) < 1e-12


def test_a_network_that_sees_everything_is_never_cut_into_tiles():
    assert built(preset="segment", last="instance norm").receptive_radius >= 100_000


@pytest.mark.parametrize("task", ["direction", "regress", "segment", "objects"])
def test_other_tasks_train(filtra, example, task):
    data = example(task)
    flags = ["--data", data.data, *data.reading, *own("Levels"), *SMALL, *sets(data__size=16), "--limit", 4]
    filtra("train", *flags, "--out", "run")
    assert check_equivariance(load_model("run", trust_code=True), size=(9, 12)).passed
    if task == "segment":  # the export takes images of any size, and is compared at two
        filtra("export", "run", "--format", "pt2", "--out", "model.pt2", "--trust-code")


def test_a_module_may_be_named_and_may_return_no_pixels(net_file):
    net_file.rename("a_users_module.py")
    network = build_model("images", {"model.backbone": "a_users_module:net", "model.options.last": "flat"})
    assert network(torch.rand(2, 3, 8, 8)).shape == (2, 10)


def test_one_option_is_set_over_a_config_whose_file_lies_beside_it(net_file):
    Path("project").mkdir()
    net_file.rename("project/net.py")
    Path("project/own.yaml").write_text("model:\n  backbone: net.py:net\n  options: {fields: 1, last: pool}")
    network = build_model("project/own.yaml", {"model.options.fields": 3})
    assert network.config.model.options == {"fields": 3, "last": "pool"}
    assert network.feature_type.fields == 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model.backbone": "net.py"}, "FILE.py:NAME"),
        ({"model.backbone": "gone.py:net"}, "Cannot read .*gone.py"),
        ({"model.backbone": "net.py:nett"}, "Did you mean 'net'"),
        ({"model.backbone": "net.py:broken"}, r"at line \d+. ZeroDivisionError"),
        ({"model.backbone": "net.py:untyped"}, "needs an attribute out_type"),
        ({"model.backbone": "net.py:mistyped"}, r"shaped \(batch, 3, height, width\)"),
        ({"model.backbone": "net.py:other_group"}, "belongs to C4"),
        ({"model.backbone": "net.py:unfair", "model.conv": "vanilla"}, "no fair baseline"),
        ({"model.options.depth": 3}, "unexpected keyword argument 'depth'"),
        ({"model.options": np.zeros(2)}, "names with values"),
        ({"model.options.last": "invariants", "task": "direction"}, "End the network with regular fields"),
        ({"model.options.last": "pool", "task": "segment"}, "as large as the image"),
        ({"model.conv": "r2conv"}, "cannot change the layers"),
        ({"model.backbone": "convnet", "model.options.fields": 3}, "takes none"),
    ],
)
def test_a_network_that_cannot_serve_is_refused_with_the_cause(settings, message):
    with pytest.raises(InputError, match=message):
        build_model("images", {"model.backbone": "net.py:net"} | settings)
