"""However a task is chosen, it gets the same recipe."""

from dataclasses import replace
from pathlib import Path

import pytest

from filtra_cli.config.schema import ModelConfig
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.registry import TASK_INFOS
from filtra_cli.training.launch import new_config


def from_file(text, preset=None, **overrides):
    Path("c.yaml").write_text(text)
    return new_config(preset, Path("c.yaml"), overrides)


@pytest.mark.parametrize("pretrained", [{}, {"model.pretrained": "resnet18"}])
@pytest.mark.parametrize("info", TASK_INFOS, ids=lambda info: f"{info.task}-{info.when}")
def test_a_flag_a_preset_and_a_file_resolve_alike(info, pretrained):
    choice = {"task": info.task} | ({info.when: "x"} if info.when else {}) | pretrained
    text = "".join(f"{key}: {value}\n" for key, value in choice.items())
    expected = new_config(None, None, choice)
    assert expected == resolve(info.recipes[bool(pretrained)], None, choice)
    assert expected == new_config("images", None, choice) == new_config("segment", None, choice)
    assert expected == from_file(text) == from_file(text, "images") == from_file(f"extends: images\n{text}")
    assert expected == from_file("extends: images\n", **choice)


def test_regressing_from_a_file_neither_crops_nor_zooms():
    augment = from_file("extends: images\ntask: regress\naugment.contrast: 0.1\n").augment
    assert (augment.rotate, augment.shift, augment.scale, augment.contrast) == (False, 0, 0, 0.1)


def test_the_data_chooses_alike_wherever_it_is_named(pairs):
    expected = new_config(None, None, {"data.path": pairs})
    assert expected == resolve("segment", None, {"data.path": pairs})
    assert expected == from_file(f"data.path: {pairs}\n") == from_file(f"extends: images\ndata.path: {pairs}\n")
    assert from_file(f"task: classify\ndata.path: {pairs}\n").preset == "images"


@pytest.mark.parametrize("text", ["model.channels: [64, 96, 128, 192, 256]", "format: 2", "data.name: mnist"])
def test_a_file_that_describes_its_own_network_keeps_the_plain_defaults(text):
    assert replace(from_file(text).model, pretrained_norm=True) == ModelConfig() != resolve("images").model


def test_a_setting_that_another_overrides_is_named(filtra):
    flags = "--set", "model.antialias=true", "--set", "model.global_pool=max"
    assert "model.global_pool has no effect, since model.antialias" in filtra("presets", "quickstart", *flags).err
    assert "augment.sharp has no effect" in filtra("presets", "segment", "--set", "augment.sharp=0.1").err
    assert not filtra("presets", "quickstart", *flags[:2]).err
    assert not filtra("presets", "quickstart", *flags[2:]).err
