"""Angles off the pixel grid: the smoothing layers, band-limited copies, their check, and rotated MNIST."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import dataset, fashion, randomise, relative_error, sets, task_for
from torch import nn

from filtra_cli import build_model, check_equivariance
from filtra_cli.errors import InputError
from filtra_cli.nn import (
    BandlimitedReLU,
    DiskMask,
    Element,
    FieldBlur2d,
    FieldPool2d,
    FieldType,
    Group,
    to_plain,
)
from filtra_cli.tools.checks.angles import TOLERANCE
from filtra_cli.tools.export import exporter

MIXED = FieldType.regular("d8", 1) + FieldType.vector("d8")
NETWORKS = {
    "fmnist-c8-cls-fast": {"model.width": 0.5},
    "fmnist-d8-reg-fast": {"model.width": 0.5},
    "mnist-c8-cls": {"model.width": 0.1},
    "cifar10-c8-cls": {"model.width": 1, "model.depth": 10},
    "images": {"model.group": "c6", "model.width": 0.4, "data.size": 32},
    "segment": {"model.group": "c8", "data.size": 32},
}


@pytest.mark.parametrize("size", [8, 9, (6, 13)])
@pytest.mark.parametrize("stride", [1, 2, 3])
def test_a_blur_is_exact_and_has_a_pools_size(size, stride):
    blur = FieldBlur2d(MIXED, 0.8, stride)
    assert check_equivariance(nn.Sequential(blur, DiskMask(MIXED)), size=size).passed
    x = torch.rand(2, MIXED.channels, 20, 23)
    assert blur(x).shape == FieldPool2d(MIXED, stride, mode="mean")(x).shape
    assert blur(torch.ones_like(x))[0, 0, 3, 3] == pytest.approx(1)
    torch.testing.assert_close(to_plain(blur, x)(x), blur(x))


def test_the_filtra_row_holds_45_degrees_as_well_as_r2conv():
    def error(conv, seed):
        torch.manual_seed(seed)
        network = build_model("mnist-c8-upright", {"model.conv": conv, "model.width": 0.5})
        return check_equivariance(network, size=28, angle_tolerance=1).angle_error

    assert sum(error("filtra", seed) for seed in range(3)) < sum(error("r2conv", seed) for seed in range(3))


@pytest.mark.parametrize("preset", NETWORKS)
def test_only_an_antialiased_network_holds_the_other_angles(preset):
    def report(**changes):
        network = build_model(preset, NETWORKS[preset] | {f"model.{key}": value for key, value in changes.items()})
        return check_equivariance(network, size=network.spec.size, angle_tolerance=TOLERANCE)

    smooth = report(antialias=True)
    sharp = report()
    assert smooth.passed
    assert smooth.conclusive
    assert smooth.resampling_error > 0
    assert not sharp.passed
    assert "other angles" in sharp.reason
    assert sharp.grid_error < sharp.tolerance


@pytest.mark.parametrize("preset", NETWORKS)
def test_an_antialiased_network_is_exact_at_an_odd_size_on_either_engine(preset):
    changes = NETWORKS[preset] | {"model.antialias": True}
    dense, spectral = (build_model(preset, changes | {"model.engine": name}).eval() for name in ("dense", "spectral"))
    spectral.load_state_dict(randomise(dense).state_dict())
    x = torch.rand(2, dense.spec.channels, 23, 30)
    assert relative_error(spectral(x), dense(x)) < 1e-4
    half_turn = Element(0, dense.in_type.group.rotations // 2)
    assert relative_error(dense(x.rot90(2, (2, 3))), dense.out_type.transform(dense(x), half_turn)) < 1e-4


@pytest.mark.parametrize(("preset", "export_format"), [("mnist-c8-upright", "onnx"), ("segment", "safetensors")])
def test_it_exports(preset, export_format):
    network = randomise(build_model(preset, {"model.antialias": True, "model.width": 0.25}))
    assert exporter.export(network, export_format, Path("m")) < 1e-4


def test_the_command_judges_other_angles_when_asked(filtra):
    check = ["check-equivariance", "--preset", "mnist-c8-upright", *sets(model__width=0.5)]
    result = filtra(*check, "--all-angles", "--json").json
    assert result["angle_error"] < result["angle_tolerance"] == TOLERANCE
    assert "past the limit of 0.001" in filtra(*check, "--angle-tolerance", 0.001, status=1).out
    assert filtra(*check, *sets(model__antialias="off"), "--json").json["angle_error"] is None
    assert "no other angle was tested" in filtra(*check, *sets(model__group="d4"), "--all-angles").out
    filtra(*check, *sets(model__group="c5", model__conv="vanilla"), "--all-angles", status=1)
    assert "above 0" in filtra(*check, "--angle-tolerance", "nan", status=2).err
    assert "pretrained" in filtra(*check, *sets(model__pretrained="resnet18"), status=2).err


def test_an_upright_preset_never_trains_on_a_rotation(filtra, idx_folder):
    transforms = task_for("fmnist-c8-upright").training_transforms(100, 0)
    assert not transforms.angle.any()
    assert (transforms.offset % 1).all()
    assert not (task_for("fmnist-c8-upright", {"augment.subpixel": False}).training_transforms(100, 0).offset % 1).any()
    flags = ["--data", idx_folder, "--epochs", 2, *sets(model__width=0.25), "--json"]
    result = filtra("train", "--preset", "fmnist-c8-upright", *flags).json
    assert result["last_loss"] < result["first_loss"]
    assert "remake" not in result


def amat(split, count):
    images, labels = fashion(split, count)
    return "".join(
        f" {' '.join(f'{v:.6e}' for v in image.ravel() / 255)} {n:.6e}\r\n"
        for image, n in zip(images, labels, strict=True)
    )


@pytest.mark.parametrize("zipped", [False, True])
def test_rotated_mnist_is_read_from_its_own_files(zipped):
    Path("own").mkdir()
    files = {"train_valid": amat("train", 40), "test": amat("test", 20)}
    with zipfile.ZipFile("own/mnist_rotation_new.zip" if zipped else "unused", "w") as archive:
        for end, text in files.items():
            name = f"mnist_all_rotation_normalized_float_{end}.amat"
            archive.writestr(name, text) if zipped else Path("own", name).write_text(text, "utf-8-sig", newline="")
    data = dataset("rotmnist-12k", {"data.path": "own"})
    assert data.remake is False
    assert not data.warnings
    assert len(data.train) + len(data.val) == 40
    assert np.array_equal(data.test.images[:, 0], fashion("test", 20)[0])
    assert np.array_equal(data.test.labels, fashion("test", 20)[1])


def test_broken_amat_files_are_named_and_never_remade():
    Path("own").mkdir()
    train = Path("own/mnist_all_rotation_normalized_float_train_valid.amat")
    for text, words in (
        (amat("train", 5), "lacks .*test.amat"),
        (amat("train", 5)[:-99], "Cannot read"),
        ("1 2", "784"),
    ):
        train.write_text(text)
        with pytest.raises(InputError, match=words):
            dataset("rotmnist-12k", {"data.path": "own"})
    train.rename("own/mnist_train.amat")
    with pytest.raises(InputError, match="not the file wanted"):
        dataset("rotmnist-12k", {"data.path": "own"})


def test_a_remake_is_seeded_and_says_that_it_is_one(filtra, idx_folder):
    first, second = (dataset("rotmnist-12k", {"data.path": idx_folder, "train.seed": seed}) for seed in (0, 1))
    assert first.test.checksum() == second.test.checksum()
    assert (len(first.train) + len(first.val), len(first.test)) == (260 * 12 // 62, 210)
    flags = ["--data", idx_folder, "--max-steps", 1, *sets(model__width=0.2), "--out", "run"]
    trained = filtra("train", "--preset", "rotmnist-12k", *flags)
    assert "remake" in trained.out
    assert "remake" in filtra("eval", "run").err
    assert "remake" in filtra("report", "run").out


def waves(coefficients, group, shift):
    """A field of frequencies up to 2, as the group samples it after a rotation by `shift` radians."""
    angles = torch.arange(group.rotations).double() * 2 * torch.pi / group.rotations - shift
    values = sum((c * torch.exp(1j * k * angles)[:, None, None]).real for k, c in enumerate(coefficients))
    return values.flatten(0, 1)[None, :, :, None]


@pytest.mark.parametrize("name", ["c8", "d8"])
def test_a_bandlimited_relu_holds_the_angles_between(name):
    group = Group.parse(name)
    fields = FieldType.regular(group, 3)
    coefficients = torch.randn(3, 1, fields.channels // 8, 50, dtype=torch.complex128)

    def drift(layer):  # of each frequency's strength, which no rotation should change
        outputs = (
            layer(waves(coefficients, group, shift)).reshape(8, -1) for shift in (0, torch.pi / 8, torch.pi / 24)
        )
        first, *others = (torch.fft.rfft(output, dim=0).abs() for output in outputs)
        return max(((other - first).norm() / first.norm()).item() for other in others)

    assert drift(BandlimitedReLU(fields)) < 0.015
    assert drift(nn.ReLU()) > 0.06


def test_a_bandlimited_relu_is_exact_under_its_whole_group():
    fields = FieldType.regular("d6", 2) + FieldType.trivial("d6", 3)
    layer = BandlimitedReLU(fields, 1)
    x = torch.randn(2, fields.channels, 3, 4, dtype=torch.float64)
    for element in fields.group.elements:
        torch.testing.assert_close(layer(fields.mix(x, element)), fields.mix(layer(x), element))
    torch.testing.assert_close(to_plain(layer, x)(x), layer(x))
    assert torch.equal(layer(x)[:, -3:], x[:, -3:].relu())
    with pytest.raises(InputError, match="frequencies 0 to 2"):
        BandlimitedReLU(fields, 3)


@pytest.mark.parametrize(("group", "size", "highest"), [("c8", 5, 2), ("d12", 7, 3), ("c6", 3, 1), ("d4", 3, None)])
def test_a_network_keeps_the_frequencies_that_its_group_has_room_for(group, size, highest):
    changes = {"model.group": group, "model.kernel_size": size, "model.width": 0.2}
    assert getattr(build_model("mnist-c8-upright", changes).backbone.relu1, "highest", None) == highest


@pytest.mark.parametrize("stride", [1, 2, 3])
def test_a_blur_trains_as_it_infers(stride):
    blur = FieldBlur2d(MIXED, 0.8, stride)
    x = torch.rand(2, MIXED.channels, 11, 8)
    torch.testing.assert_close(blur(x.clone().requires_grad_()), blur(x))
