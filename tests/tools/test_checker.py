import pytest
import torch
from helpers import sets
from torch import nn

from filtra_cli import build_model, check_equivariance
from filtra_cli.nn import FieldType, GlobalPool2d, GroupPool, SteerableConv2d


@pytest.fixture
def network():
    return build_model("fmnist-d8-cls", {"model.width": 0.125, "model.engine": "dense"})


def test_a_sound_network_passes_and_keeps_its_mode(network):
    report = check_equivariance(network, size=(28, 31))
    assert report.passed
    assert report.grid_error < 1e-5
    assert [item.on_grid for item in report.elements] == [True] * 8 + [False] * 8
    first = next(layer for layer in report.layers if layer.name == "backbone.conv1")
    assert 0.001 < first.interpolated_error < first.plain_error / 2
    assert network.training
    assert network.backbone.conv1.training


def change_one_tap(network):
    weight = network.backbone.conv3.expanded_weight().detach().clone()
    weight[0, :, 0, 1] += 0.05
    network.backbone.conv3.expanded_weight = lambda: weight


def pool_off_centre(network):
    network.backbone.pool2 = nn.MaxPool2d(3, 2)


def bias_each_channel(network):
    network.backbone.conv4.expanded_bias = lambda: torch.linspace(0, 0.1, 48)


def plant_nan(network):
    network.backbone.conv5.kernels[0].weight.data[0, 0, 0] = torch.nan


def silence(network):
    network.backbone.conv2.kernels[0].weight.data.zero_()


@pytest.mark.parametrize(
    ("plant", "layer", "reason"),
    [
        (change_one_tap, "conv3", "breaks"),
        (pool_off_centre, "pool2", "breaks"),
        (bias_each_channel, "conv4", "breaks"),
        (plant_nan, "conv5", "NaN"),
        (silence, "conv2", "zeros"),
    ],
)
def test_a_planted_fault_is_located(network, plant, layer, reason):
    plant(network)
    report = check_equivariance(network, size=28)
    assert not report.passed
    assert report.first_failure == f"backbone.{layer}"
    assert reason in report.reason


def test_a_users_module_with_plain_layers():
    image = FieldType.trivial("c4", 3)
    fields = FieldType.regular("c4", 4)
    layers = [SteerableConv2d(image, fields, 3), nn.GELU(), GlobalPool2d(fields), GroupPool(fields), nn.Flatten()]
    assert check_equivariance(nn.Sequential(*layers, nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 2)).double()).passed
    layers[1] = nn.Conv2d(16, 16, 1).double()
    assert check_equivariance(nn.Sequential(*layers)).first_failure == "1"


def test_functions():
    scalars = FieldType.trivial("d4")
    assert check_equivariance(torch.sin, scalars).passed
    assert not check_equivariance(lambda x: x.roll(1, 3), scalars).passed
    assert not check_equivariance(torch.zeros_like, scalars).passed


def test_the_command_with_no_argument(filtra):
    report = filtra("check-equivariance", "--size", "20x21", "--json").json
    assert report["passed"]
    assert report["grid_error"] < 1e-4
    assert report["interpolated_error"] > 1e-4
    assert {"C8 paper's network", "D8 regular → irrep", "D8 batch norm"} <= {
        layer["name"] for layer in report["layers"]
    }


@pytest.mark.parametrize("preset", ["fmnist-c8-cls-conv", "mnist-d8-reg-conv"])
def test_the_command_fails_an_untrained_vanilla_network(filtra, preset):
    outcome = filtra("check-equivariance", "--preset", preset, *sets(model__width=0.1), status=1)
    assert "Failed: backbone.conv1" in outcome.out


def test_the_command_on_trained_runs(filtra, class_run, direction_run, images):
    assert filtra("check-equivariance", class_run, "--size", "17x30", "--images", images, "--json").json["passed"]
    assert "Passed" in filtra("check-equivariance", direction_run).out
    assert "too small" in filtra("check-equivariance", class_run, "--size", 1, status=2).err
    assert "HxW" in filtra("check-equivariance", "--size", "big", status=2).err


@pytest.mark.parametrize("group", ["c1", "c3", "c5"])
def test_a_check_that_could_test_nothing_says_so(filtra, group):
    flags = ["check-equivariance", "--preset", "fmnist-c8-cls-conv", *sets(model__width=0.1, model__group=group)]
    report = filtra(*flags, "--json").json
    text = filtra(*flags).out
    assert not report["conclusive"]
    assert "nothing was tested" in report["reason"]
    assert "Inconclusive" in text
    assert "Passed" not in text
    with pytest.warns(UserWarning, match="nothing was tested"):
        assert not check_equivariance(lambda x: x.roll(1, 3), FieldType.trivial(group)).conclusive
    assert check_equivariance(torch.sin, FieldType.trivial(group.replace("c", "d"))).conclusive
