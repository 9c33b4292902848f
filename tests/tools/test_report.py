import csv
import io
import json
from pathlib import Path

import pytest
from helpers import sets

from filtra_cli.config.values import differences, to_tree
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.registry import primary_metric_of


def write_result(name, preset, score, overrides=(), **record):
    config = resolve(preset, None, dict(overrides))
    Path("runs", name).mkdir(parents=True)
    defaults = {"format": 1, "samples": 10_000, "train_samples": 57_000, "steps": 9, "minutes": 1.5}
    made = {
        "config": to_tree(config),
        "changes": differences(resolve(preset), config),
        primary_metric_of(config).metric: score,
    }
    Path("runs", name, "result.json").write_text(
        json.dumps(defaults | made | {"hardware": "a|b", "precision": "float32"} | record)
    )


@pytest.fixture(autouse=True)
def runs(seeded_and_elsewhere):
    write_result("a", "fmnist-c8-cls", 90.0)
    write_result("b", "fmnist-c8-cls", 92.0, {"train.seed": 1})
    write_result("c", "fmnist-c8-cls", 70.0, {"train.epochs": 1})
    write_result("d", "fmnist-c8-cls", 88.0, {"train.lr": 0.1})
    write_result("e", "fmnist-c8-cls", 85.0, {"model.conv": "vanilla"})
    write_result("f", "kmnist-d8-reg-r2conv", 9.0, samples=2000)


def test_seeds_are_averaged_and_other_runs_kept_apart(filtra):
    cells = {cell["mean"]: cell for cell in filtra("report", "runs", "runs/a", "--json").json}
    assert (cells[91]["runs"], cells[91]["seeds"], cells[91]["spread"]) == (2, [0, 1], pytest.approx(2**0.5))
    assert {mean: (cell["shortened"], cell["overrides"], cell["paper"]) for mean, cell in cells.items()} == {
        91: (False, "", 90.5),
        70: (True, "train.epochs=1", 90.5),
        88: (False, "train.lr=0.1", 90.5),
        85: (False, "", 89.3),
        9: (True, "", 4.5),
    }


@pytest.mark.parametrize(
    ("preset", "overrides"), [("fmnist-c8-cls", "train.validate_every=3"), ("fmnist-c8-cls-fast", "")]
)
def test_validations_are_a_change_only_where_they_choose_the_weights(filtra, preset, overrides):
    write_result("seldom", preset, 80.0, {"train.validate_every": 3})
    assert filtra("report", "runs/seldom", "--json").json[0]["overrides"] == overrides


def test_the_three_layouts(filtra):
    markdown = filtra("report", "runs", "--format", "markdown", "--details").out
    assert "| FILTRA | 91.00 ± 1.41 (n=2) (paper 90.5) |" in markdown and "a\\|b" in markdown
    assert "filtra train --preset fmnist-c8-cls --set train.epochs=1 --seed 0" in markdown
    table = filtra("report", "runs").out
    assert all(words in table for words in ("fmnist-c8", "(shortened, note 1)", "(overridden, note 2)", "train.lr=0.1"))
    rows = list(csv.DictReader(io.StringIO(filtra("report", "runs", "--format", "csv").out)))
    assert [row["method"] for row in rows] == ["FILTRA", "FILTRA", "FILTRA", "Conv", "R2Conv"]


def test_real_unfinished_and_missing_runs(filtra, class_run):
    Path("unfinished").mkdir()
    Path("unfinished/config.yaml").write_text("format: 1\n")
    outcome = filtra("report", class_run / "best.pt", "unfinished")
    assert "FILTRA, images (shortened" in outcome.out and "unfinished" in outcome.err
    assert "--resume" in filtra("report", "unfinished", status=2).err
    assert "no run at" in filtra("report", "gone", status=2).err


def test_a_presets_earlier_recipe_is_kept_apart_and_can_be_repeated(filtra):
    write_result("old", "fmnist-c8-cls", 80.0, {"train.lr": 0.5}, changes={})
    alone = filtra("report", "runs/old", "--json").json
    assert [(cell["mean"], cell["overrides"]) for cell in alone] == [(80, "")]
    both = filtra("report", "runs/old", "runs/a", "runs/b", "--json").json
    assert {cell["mean"]: cell["overrides"] for cell in both} == {80: "train.lr=0.5", 91: ""}
    details = filtra("report", "runs/old", "--format", "markdown", "--details").out
    assert "--preset fmnist-c8-cls --set train.lr=0.5 --seed 0" in details


@pytest.mark.parametrize(
    ("flag", "length", "shortened"), [("--epochs", 1, True), ("--epochs", 3, False), ("--max-steps", 99, False)]
)
def test_only_a_run_shorter_than_its_automatic_length_is_shortened(filtra, images, flag, length, shortened):
    settings = sets(train__auto_epochs=2, model__width=0.1, data__size=8)
    filtra("train", "--data", images, "--out", "run", flag, length, *settings)
    assert filtra("report", "run", "--json").json[0]["shortened"] is shortened
