"""The default augmentation keeps what tells classes apart, and a run that learns nothing fails."""

import json
from pathlib import Path

import numpy as np
import pytest
from examples import needle, write_table
from helpers import SHARES, sets

from filtra_cli.runs.folder import RunFolder
from filtra_cli.runs.resolve import changes_from_preset, resolve
from filtra_cli.tasks.classify.task import Classify

SIDE = 13
Y, X = np.mgrid[:SIDE, :SIDE] - SIDE // 2
SMALL_NETWORK = sets(model__channels="32,32", model__pool_after=1, model__hidden=16, train__precision="float32")
FULL_RUN = ["--epochs", 32, "--batch-size", 16, *SMALL_NETWORK]  # 160 steps on 80 images


def save_classes(path, draw, class_count):
    """80 training, 20 validation and 60 test images, of `draw(label, generator)` under a little noise."""
    generator = np.random.default_rng(0)
    arrays = {}
    for split, count in (("train", 80), ("val", 20), ("test", 60)):
        labels = np.arange(count) % class_count
        images = np.stack([draw(label, generator) for label in labels])
        arrays[f"x_{split}"] = (30 + 180 * images + generator.uniform(0, 40, images.shape)).astype(np.uint8)
        arrays[f"y_{split}"] = labels
    np.savez(path, **arrays)
    return path


def spiral(label, generator):
    handedness = 2 * label - 1
    radius = np.hypot(X, Y)
    phase = 3 * handedness * np.arctan2(Y, X) + radius + generator.uniform(0, 2 * np.pi)
    return (0.5 + 0.5 * np.cos(phase)) * (radius < 6)


def disc(label, _generator):
    return (3.4 + 0.3 * label - np.hypot(X, Y)).clip(0, 1)


@pytest.mark.parametrize("preset", ["images", "images-pretrained", "segment", "objects"])
def test_a_recipe_flips_only_under_a_group_with_flips(preset):
    assert resolve(preset).augment.mirror
    assert not resolve(preset, None, {"model.group": "c4"}).augment.mirror
    assert resolve(preset, None, {"model.group": "c4", "augment.mirror": True}).augment.mirror


def test_the_papers_flips_and_those_of_a_stored_config_stay():
    assert resolve("mnist-d8-cls", None, {"model.group": "c8"}).augment.mirror
    config = resolve("images", None, {"model.group": "c4", "augment.mirror": True, "augment.cooldown": 0})
    folder = RunFolder(Path())
    folder.write_config(config)
    released_text = folder.config_file.read_text().replace("  cooldown: 0.0\n", "")
    assert "cooldown" not in released_text
    folder.config_file.write_text(released_text)
    assert folder.read_config() == config
    assert resolve("images", None, changes_from_preset(config)) == config


def test_handedness_is_learned_under_a_group_without_flips(filtra):
    data = save_classes("spirals.npz", spiral, 2)
    result = filtra("train", "--data", data, *FULL_RUN, "--epochs", 12, *sets(model__group="c4"), "--json").json
    assert result["accuracy"] > 95
    assert result["problem"] is None


def test_a_full_run_that_ends_at_chance_fails_and_names_the_flips(filtra):
    command = ["train", "--data", save_classes("spirals.npz", spiral, 2), *FULL_RUN, "--json"]
    outcome = filtra(*command, "--out", "run", status=1)
    assert "ended at chance" in outcome.err
    assert "--set model.group=c4" in outcome.err
    assert outcome.json["problem"] == json.loads(Path("run/result.json").read_text())["problem"]
    assert "ended at chance" in filtra(*command, "--out", "run", "--continue", status=1).err
    assert filtra(*command, "--max-steps", 5).json["problem"] is None


@pytest.mark.parametrize(
    ("to_table", "remedy"),
    [(lambda degrees: -degrees, "data.angle_clockwise=true"), (lambda degrees: degrees + 90, "data.angle_zero=right")],
)
def test_angles_in_another_convention_end_in_an_error_that_names_it(filtra, to_table, remedy):
    rng = np.random.default_rng(0)
    rows = [(needle(degrees, (SIDE, SIDE), rng), to_table(degrees)) for degrees in rng.uniform(0, 360, 114)]
    table = write_table(Path("data"), "image,angle", rows)
    command = ["train", "--data", "data/images", *table, "--task", "direction", "--angle-column", "angle", *FULL_RUN]
    command += [*SHARES, "--json"]
    assert remedy in filtra(*command, status=1).json["problem"]
    assert filtra(*command, "--set", remedy).json["angle_error_deg"] < 15


def test_sizes_closer_than_the_zoom_are_told_apart(filtra):
    data = save_classes("discs.npz", disc, 3)
    assert filtra("train", "--data", data, *FULL_RUN, "--json").json["accuracy"] > 95


def test_the_last_steps_go_without_zoom_and_contrast(filtra, images, monkeypatch):
    is_jittered = []
    make_batch = Classify.batch

    def recording_batch(self, split, rows, transforms, device):
        if len(rows) == 7:
            is_jittered.append(transforms.gain is not None or (transforms.zoom != 1).any())
        return make_batch(self, split, rows, transforms, device)

    monkeypatch.setattr(Classify, "batch", recording_batch)
    filtra("train", "--data", images, *SMALL_NETWORK, "--batch-size", 7, "--max-steps", 5)
    assert is_jittered[:5] == [True, True, True, False, False]


def test_a_run_that_holds_nothing_out_keeps_its_last_weights(filtra, images):
    nothing_held_out = sets(data__val_fraction=0, data__test_fraction=0)
    command = ["train", "--data", images, *SMALL_NETWORK, *nothing_held_out, "--max-steps", 2, "--json"]
    result = filtra(*command, "--out", "run").json
    assert result["train_samples"] == 60
    assert result["accuracy"] is None
    assert result["val_accuracy"] is None
    assert filtra("train", "--resume", "run", "--max-steps", 3, "--json").json["best_step"] == 3
