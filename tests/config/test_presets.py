from dataclasses import replace
from itertools import product
from pathlib import Path

import pytest
import torch
from helpers import sets, task_for, write_cifar, write_idx_set

from filtra_cli import build_model
from filtra_cli.config.layers import preset_names
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.info import DEFAULT_RECIPES

CELLS = [
    f"{data}-{group}-{task}"
    for data, group, task in product(("mnist", "kmnist", "fmnist", "emnist", "cifar10"), ("c8", "d8"), ("cls", "reg"))
    if (data, task) != ("cifar10", "reg")
]
PAPER = [cell + row for cell, row in product(CELLS, ("", "-r2conv", "-conv")) if cell + row != "cifar10-d8-cls-conv"]


def test_the_presets_are_the_papers_53_and_ours():
    assert len(PAPER) == 53
    ours = {
        "quickstart",
        *DEFAULT_RECIPES,
        "segment",
        "objects",
        "mnist-c8-upright",
        "fmnist-c8-upright",
        "rotmnist-12k",
    }
    assert set(preset_names()) == {*PAPER, *(f"{cell}-fast" for cell in CELLS), *ours}


@pytest.mark.parametrize("name", PAPER + [f"{cell}-fast" for cell in CELLS])
def test_a_preset_is_what_its_name_says(name):
    data, group, task, *row = name.split("-")
    config = resolve(name)
    assert (config.data.name, config.model.group, config.paper.cell) == (data, group, f"{data}-{group}-{task}")
    assert config.task == {"cls": "classify", "reg": "direction"}[task]
    assert config.model.conv == {"r2conv": "r2conv", "conv": "vanilla"}.get("".join(row), "filtra")
    assert config.augment.mirror == (group == "d8" or data == "cifar10")
    assert task_for(name).rotates_test == (data != "cifar10")
    assert config.paper.figure > 0
    if row != ["fast"]:
        assert config.model.basis == "paper"
    if row != ["fast"] and data == "cifar10":
        assert config.model.start == "authors"
        assert config.train.precision == "float32"
        assert config.train.epochs == 260


@pytest.mark.parametrize("cell", [cell for cell in CELLS if "mnist" in cell])
def test_the_three_rows_of_a_cell_share_one_recipe(cell):
    filtra_row = resolve(cell)
    assert filtra_row.model.start == "he"
    assert filtra_row.task == "classify" or filtra_row.train.direction_loss == "mse"
    assert replace(filtra_row.train, direction_loss="mse") == resolve("kmnist-d8-reg").train
    for row in ("r2conv", "conv"):
        other_row = resolve(f"{cell}-{row}")
        assert replace(other_row.model, conv="filtra") == filtra_row.model
        assert replace(other_row.train, lr=filtra_row.train.lr) == filtra_row.train
        assert other_row.augment == filtra_row.augment


@pytest.mark.parametrize("name", [name for name in PAPER if "-reg" in name])
def test_a_direction_preset_trains_on_both_kinds_of_rotation(name):
    """With bilinear ones alone, the network reads the angle from the blur, and fails on sharp images."""
    transforms = task_for(name).training_transforms(400, 0)
    assert transforms.mode == "bilinear"
    assert 0.1 < transforms.sharp.mean() < 0.3


def distinct_networks():
    """One preset for each network among the paper's cells."""
    presets = {}
    for name in preset_names():
        config = resolve(name)
        if config.paper.cell:
            shaped_like = "mnist" if config.data.name in ("kmnist", "fmnist") else config.data.name
            presets[config.model, config.task, shaped_like] = name
    return list(presets.values())


@pytest.mark.parametrize("name", distinct_networks())
def test_each_distinct_network_takes_a_step(filtra, tmp_path, name):
    data = tmp_path / "data"
    width = 0.1
    if name.startswith("cifar10"):
        write_cifar(data)
        width = 0.1 if name.endswith("fast") else 1
    elif name.startswith("emnist"):
        write_idx_set(data, ("emnist-balanced-train", "emnist-balanced-test"))
    else:
        write_idx_set(data, ("train", "t10k"))
    flags = ["--data", data, "--max-steps", 1, "--limit", 4, *sets(model__width=width), "--json"]
    result = filtra("train", "--preset", name, *flags).json
    assert result["steps"] == 1
    assert result["samples"] == 4
    assert 0 < result["last_loss"] < 100


def test_the_authors_script_is_a_base_that_a_config_can_name():
    Path("script.yaml").write_text("extends: [kmnist-d8-reg, bases/authors-script]\n")
    network = build_model("script.yaml")
    train = network.config.train
    assert network.config.preset == "kmnist-d8-reg"
    assert (train.optimizer, train.lr, train.weight_decay, train.epochs) == ("adam", 5e-5, 1e-5, 60)
    assert (train.schedule, train.clip_norm, train.precision) == ("constant", None, "float32")
    assert network.config.augment.sharp == 0
    images = torch.rand(2, 1, 28, 28)
    weight = network.backbone.conv2.kernels[0].weight
    assert weight.abs().max().item() == pytest.approx(weight[0].numel() ** -0.5, rel=0.01)
    assert torch.equal(network.preprocess(images)[..., 10:18, 10:18], images[..., 10:18, 10:18])


def test_a_config_of_format_2_starts_as_it_did():
    Path("old.yaml").write_text("format: 2\nextends: kmnist-d8-cls\n")
    assert resolve(None, Path("old.yaml")).model.start == "he"
