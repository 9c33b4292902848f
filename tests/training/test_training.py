import csv
import itertools
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import TINY, fashion, same_weights, sets, task_for, write_class_folders
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch._subclasses import FakeTensorMode

from filtra_cli import load_model
from filtra_cli.config.schema import TrainConfig
from filtra_cli.data.augment import Transforms, transformed
from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.nn import FieldType, SteerableConv2d
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.classify.task import Classify
from filtra_cli.tasks.direction.task import angles
from filtra_cli.tools.bench.workloads import batch_loader
from filtra_cli.training import optimizers
from filtra_cli.training.muon import Muon
from filtra_cli.training.stepping import Stepper

CPU = torch.device("cpu")
SPLIT = FittedSplit(fashion("test", 8)[0][:, None], np.arange(8), np.arange(8))


@pytest.mark.parametrize(("preset", "metric"), [("fmnist-d8-reg", "angle_error_deg"), ("quickstart", "accuracy")])
def test_training_lowers_the_loss_and_eval_repeats_the_score(filtra, idx_folder, preset, metric):
    flags = ["--max-steps", 30, "--limit", 50, "--batch-size", 16, *sets(model__width=0.25, train__lr=1e-3)]
    data = [] if preset == "quickstart" else ["--data", idx_folder]
    trained = filtra("train", "--preset", preset, *data, *flags, "--json").json
    assert trained["last_loss"] < trained["first_loss"]
    assert trained["run"] == str(Path("runs", preset))
    again = filtra("eval", trained["run"], "--json").json
    assert (again["samples"], again[metric]) == (50, trained[metric])


def test_a_run_folder_holds_its_record(class_run):
    assert {path.name for path in class_run.iterdir()} - {".lock"} == {
        *("config.yaml", "versions.json", "split.json", "engines.json", "result.json"),
        *("metrics.csv", "tensorboard", "best.pt", "last.pt"),
    }
    rows = list(csv.DictReader((class_run / "metrics.csv").read_text().splitlines()))
    scores = {
        int(row["step"]): (-float(row["val_accuracy"]), float(row["val_loss"])) for row in rows if row["val_loss"]
    }
    result = json.loads((class_run / "result.json").read_text())
    assert len(scores) == 6
    assert result["best_step"] == min(scores, key=scores.get)
    assert result["accuracy"] > 90
    events = EventAccumulator(str(class_run / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("val/accuracy")] == list(scores)
    assert "filters/backbone.conv1" in events.Tags()["images"]
    assert str(class_run.parent) not in (class_run / "result.json").read_text()


def test_a_seed_reproduces_a_run_and_no_run_is_overwritten(filtra, images):
    flags = ["train", "--data", images, *TINY, "--max-steps", 3, "--json"]
    runs = [Path(filtra(*flags, "--seed", seed).json["run"]) for seed in (1, 1, 2)]
    assert [run.name for run in runs] == ["images", "images-2", "images-3"]
    assert same_weights(runs[0] / "last.pt", runs[1] / "last.pt")
    assert not same_weights(runs[0] / "last.pt", runs[2] / "last.pt")
    before = {path: path.read_bytes() for path in runs[0].glob("*.*")}
    assert "--resume" in filtra(*flags, "--out", runs[0], status=2).err
    assert before == {path: path.read_bytes() for path in runs[0].glob("*.*")}


def test_both_engines_give_the_same_losses(filtra, images):
    flags = ["train", "--data", images, *TINY, "--max-steps", 5, "--json"]
    dense, spectral = (filtra(*flags, *sets(model__engine=engine)).json for engine in ("dense", "spectral"))
    assert spectral["last_loss"] == pytest.approx(dense["last_loss"], rel=1e-3)


@pytest.mark.parametrize("mirror", [False, True])
def test_a_transform_and_its_direction_follow_the_interface(mirror):
    transforms = Transforms(np.full(8, np.pi / 2), np.full(8, mirror), np.ones(8), np.zeros((8, 2)))
    images, targets, _ = task_for("mnist-d8-reg").batch(SPLIT, SPLIT.positions, transforms, CPU)
    upright = torch.from_numpy(SPLIT.images) / 255
    torch.testing.assert_close(images, torch.rot90(upright.flip(3) if mirror else upright, 1, (2, 3)))
    torch.testing.assert_close(targets, torch.tensor([[-1.0, 0.0]] * 8))
    torch.testing.assert_close(angles(targets), torch.full((8,), 90.0))


def test_a_direction_is_also_scored_without_the_blur_of_its_rotation(filtra, direction_run):
    trained, again = (
        json.loads((direction_run / "result.json").read_text()),
        filtra("eval", direction_run, "--json").json,
    )
    key = "angle_error_resampled_deg"
    assert trained["angle_error_deg"] != trained[key] == again[key]
    assert key in again["intervals"]
    assert f"{again[key]:.2f}°" in filtra("eval", direction_run).out
    assert filtra("report", direction_run, "--json").json[0]["resampled"] == again[key]


def test_a_sharp_rotation_keeps_the_contrast_that_a_bilinear_one_loses():
    def waves(angle):
        y, x = np.mgrid[15.5:-16:-1, -15.5:16]
        return torch.tensor(0.5 + 0.4 * np.cos(2 * (x * np.cos(angle) + y * np.sin(angle)))).float()[None, None]

    transforms = Transforms(np.array([0.6]), np.zeros(1, bool), np.ones(1), np.zeros((1, 2)))
    errors = {
        mode: (transformed(waves(0), transforms._replace(mode=mode), "zeros") - waves(0.6))[..., 8:-8, 8:-8].abs().max()
        for mode in ("sharp", "bilinear")
    }
    assert errors["sharp"] < 0.02
    assert errors["bilinear"] > 0.1


def test_a_fraction_of_the_training_images_is_rotated_sharply_and_the_others_as_before():
    plain, mixed = (
        task_for("mnist-d8-reg", {"augment.sharp": fraction}).training_transforms(400, 3) for fraction in (0, 0.25)
    )
    images, half = torch.rand(400, 1, 8, 8), slice(1, None, 2)
    expected = transformed(images, plain, "zeros")
    expected[mixed.sharp] = transformed(images, plain._replace(mode="sharp"), "zeros")[mixed.sharp]
    assert 0.2 < mixed.sharp.mean() < 0.3
    assert torch.allclose(transformed(images[half], mixed.select(half), "zeros"), expected[half], atol=1e-5)


def test_test_transforms_are_uniform_and_ignore_limit_and_seed():
    many = FittedSplit(None, np.zeros(4000), np.arange(4000))
    transforms = task_for("mnist-d8-cls").held_out_transforms(many)
    assert np.histogram(transforms.angle, 8, (0, 2 * np.pi))[0].min() > 430
    assert 0.47 < transforms.mirror.mean() < 0.53
    few = task_for("mnist-d8-cls", {"train.seed": 5}).held_out_transforms(
        FittedSplit(None, np.zeros(2), np.array([3, 70]))
    )
    assert np.array_equal(few.angle, transforms.angle[[3, 70]])
    assert not task_for("mnist-c8-cls").held_out_transforms(many).mirror.any()
    assert (task_for("cifar10-d8-cls").held_out_transforms(many).sources() == np.eye(2, 3)).all()


def test_cifar_augmentation_is_a_padded_crop():
    transforms = task_for("cifar10-c8-cls").training_transforms(500, 0)
    assert set(transforms.offset.flatten()) == set(range(-4, 5))
    assert not transforms.angle.any()
    assert transforms.mirror.any()


def test_own_images_are_partly_left_sharp_but_always_rotated_for_direction():
    transforms = task_for("images").training_transforms(1000, 0)
    sharp = np.degrees(transforms.angle) % 90 == 0
    assert 0.45 < sharp.mean() < 0.55
    assert not (transforms.offset[sharp] % 1).any()
    assert task_for("images", {"task": "direction"}).training_transforms(1000, 0).angle.all()


def test_batches_are_augmented_on_the_device():
    task = task_for("mnist-d8-reg")
    with FakeTensorMode(allow_non_fake_inputs=True):
        batch = task.batch(SPLIT, SPLIT.positions, task.training_transforms(8, 0), torch.device("meta"))
    assert batch.images.device.type == batch.targets.device.type == "meta"


def test_automatic_epochs():
    assert [task_for("images").automatic_epochs(steps) for steps in (1, 50, 10_000)] == [600, 70, 8]
    assert task_for("images-pretrained").automatic_epochs(1) == 160
    assert task_for("images", {"train.auto_epochs": 2}).automatic_epochs(1) == 2


def test_schedules():
    config = TrainConfig(lr=1, schedule="step", step_epochs=2, step_factor=0.5)
    assert [optimizers.learning_rate(config, step, 100, 10) for step in (0, 19, 20, 45)] == [1, 1, 0.5, 0.25]
    rates = [
        optimizers.learning_rate(replace(config, schedule="linear", warmup=0.2), step, 100, 10) for step in range(100)
    ]
    assert np.argmax(rates) == 20
    assert 0 < rates[0] < 0.05
    assert 0 < rates[-1] < 0.01


@pytest.mark.parametrize("preset", ["quickstart", "segment"])
def test_bicubic_resampling_keeps_training_images_sharper(preset):
    def contrast(mode):
        config = resolve(preset, None, {"augment.resampling": mode, "augment.fill": "reflection"})
        return batch_loader(config, torch.device("cpu"))().images.std((2, 3)).mean()

    assert contrast("bicubic") > 1.05 * contrast("bilinear")


def test_muon_evens_out_a_matrix_and_is_adamw_for_a_vector():
    matrix, vector = torch.zeros(4, 3, 3), torch.ones(5)
    twin = vector.clone()
    muon = Muon([{"params": [matrix], "orthogonal": True}, {"params": [vector]}], 1.0, 0.9)
    adamw = torch.optim.AdamW([twin], 1.0, (0.9, 0.99), weight_decay=0)
    matrix.grad = torch.randn(4, 3, 3) * torch.tensor([1, 3, 10, 30]).view(4, 1, 1)
    for step in range(3):
        vector.grad = twin.grad = torch.randn(5)
        muon.step(), adamw.step()
        if step == 0:
            values = torch.linalg.svdvals(matrix.flatten(1))
            assert values.max() < 2 * values.min()
    torch.testing.assert_close(vector, twin)


@pytest.mark.parametrize("group", ["c4", "d4"])
def test_group_muon_evens_out_the_whole_filter(group):
    def condition_number(steerable):
        """Of the update, for a gradient that is mostly the same for each component."""
        torch.manual_seed(0)
        layer = SteerableConv2d(FieldType.regular(group, 6), FieldType.regular(group, 3), 3)
        weight = layer.kernels[0].weight
        weight.data.zero_()
        weight.grad = torch.randn_like(weight) + 30 * torch.randn(3, 6, 1)
        Muon([{"params": [weight], "orthogonal": True}], 1.0, 0.9, layer.kernels if steerable else ()).step()
        values = torch.linalg.svdvals(layer.expanded_weight().detach().flatten(1))
        return values.max() / values.min()

    assert condition_number(True) < 3
    assert condition_number(False) > 30


def test_group_muon_teaches_a_bandlimited_filter_its_weak_shapes_too():
    fields = FieldType.regular("c8", 4)
    layer = SteerableConv2d(fields, fields, 5, interpolation="bandlimited")
    weight = layer.kernels[0].weight
    weight.data.zero_()
    (layer.expanded_weight() * torch.randn(32, 32, 5, 5)).sum().backward()
    Muon([{"params": [weight], "orthogonal": True}], 1.0, 0.9, layer.kernels).step()
    shapes = torch.linalg.svdvals(layer.expanded_weight().detach()[:4].reshape(-1, 25))[:10]
    assert shapes[-1] > 0.4 * shapes[0]


def test_fine_tuning_on_new_classes(filtra, class_run, tmp_path):
    write_class_folders(tmp_path / "new", ("w", "x", "y", "z"), 6)
    flags = ["--data", "new", "--out", "run", "--max-steps", 1, *sets(train__lr=1e-9)]
    assert "replaces the classes" in filtra("train", "--init", class_run, *flags).err
    parent, child = load_model(class_run), load_model("run")
    assert child.spec.classes == ("w", "x", "y", "z")
    assert child(torch.rand(1, 3, 16, 16)).shape == (1, 4)
    torch.testing.assert_close(child.backbone.conv2.expanded_weight(), parent.backbone.conv2.expanded_weight())
    assert torch.equal(child.preprocess.mean, parent.preprocess.mean)
    assert "does not fit" in filtra("train", "--init", class_run, "--data", "new", *sets(model__width=2), status=2).err
    filtra("train", "--init", class_run, "--data", "new", "--task", "direction", "--max-steps", 1)


def test_running_out_of_memory_suggests_a_smaller_batch(filtra, images, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Stepper, "step", lambda *_: torch.empty(2**60, dtype=torch.uint8))
        assert "smaller --batch-size" in filtra("train", "--data", images, *TINY, "--epochs", 1, status=1).err
    assert filtra("train", "--resume", "runs/images", "--batch-size", 6, "--json").json["steps"] == 7


def test_a_moved_run_still_works(filtra, class_run):
    moved = shutil.copytree(class_run, "else where/[é]")
    assert filtra("eval", moved, "--json").json["loss"] == filtra("eval", class_run, "--json").json["loss"]
    assert filtra("train", "--resume", moved, "--epochs", 7, "--json").json["steps"] == 35


def test_too_few_validation_images_do_not_choose_the_checkpoint(filtra, images, monkeypatch):
    worse_and_worse = itertools.count()
    monkeypatch.setattr(Classify, "selection_metric", lambda *_: next(worse_and_worse))
    for keep, step in (("best", 5), ("auto", 10), ("latest", 10)):
        flags = [*TINY, *sets(train__keep=keep), "--epochs", 2, "--json"]
        assert filtra("train", "--data", images, *flags).json["best_step"] == step


def test_fine_tuning_drops_some_of_the_classes_only_when_told_to(filtra, class_run):
    write_class_folders(Path("some"), ("blue", "new"), 6, seed=1)
    command = ["train", "--init", class_run, "--data", "some", "--max-steps", 1, "--out", "run"]
    message = filtra(*command, status=2).err
    assert "lacks 2 of the classes" in message
    assert "green [bold]" in message
    assert "train.drop_classes=true" in message
    assert not Path("run").exists()
    filtra(*command, *sets(train__drop_classes=True))
    assert load_model("run").spec.classes == ("blue", "new")


def test_fine_tuning_a_direction_asks_nothing_about_classes(filtra, images):
    write_class_folders(Path("some"), ("blue", "new"), 6, seed=1)
    flags = ["--task", "direction", "--max-steps", 1]
    filtra("train", "--data", images, *TINY, *flags, "--out", "parent")
    assert "classes of" not in filtra("train", "--init", "parent", "--data", "some", *flags).err
