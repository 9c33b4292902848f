"""What `eval` adds to a score, and what it refuses to guess or to replace."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from filtra_cli.tasks.classify.metrics import PROBABILITY_UNITS, accuracy_metrics


def test_precision_and_calibration_by_hand():
    true = [0, 0, 0, 1, 2]
    predicted = [0, 0, 1, 1, 1]
    probabilities = np.array([1.0, 0.96, 0.95, 0.6, 0.61])  # 0.6 is the upper edge of the ninth bin
    records = np.column_stack([true, predicted, probabilities * PROBABILITY_UNITS]).round().astype(int)
    metrics = accuracy_metrics(records, "abc")
    assert metrics["precision_by_class"] == {"a": 100, "b": pytest.approx(100 / 3), "c": None}
    assert metrics["calibration_error"] == pytest.approx(100 * (3 * (0.97 - 2 / 3) + 0.4 + 0.61) / 5)


def test_a_mislabelled_image_comes_first(filtra, class_run, images):
    filtra("eval", class_run, "--rows", "right.csv")
    easiest = list(csv.DictReader(Path("right.csv").read_text("utf-8").splitlines()))[-1]
    original = Path(*Path(easiest["path"]).parts[-2:])  # The run may have trained on another worker's copy.
    shutil.copytree(images, "copy")
    wrong_class = next(path for path in Path("copy").iterdir() if path != Path("copy", original.parent))
    Path("copy", original).rename(wrong_class / "moved.png")

    flags = ["--data", "copy", "--rows", "rows.csv", "--calibration", "--plots", "plots"]
    assert "precision %" in filtra("eval", shutil.copy(class_run / "best.pt", "."), *flags).out
    worst = next(csv.DictReader(Path("rows.csv").read_text("utf-8").splitlines()))
    assert Path(worst["path"]).name == "moved.png"
    assert worst["truth"].removeprefix("'") == wrong_class.name  # the quote keeps "=réd" from being a formula
    assert worst["answer"] == easiest["truth"]
    assert float(worst["probability"]) == pytest.approx(float(easiest["probability"]), abs=1e-5)
    assert Image.open("plots/calibration.png").width > 500


@pytest.mark.parametrize(("flags", "name"), [("--confusion", "confusion.png"), ("--rows rows.csv", "rows.csv")])
def test_only_our_own_unchanged_file_is_replaced(filtra, class_run, flags, name):
    command = ["eval", class_run, "--plots", ".", *flags.split()]
    Path(name).write_text("mine")
    assert "--overwrite" in filtra(*command, status=2).err
    assert Path(name).read_text() == "mine"
    filtra(*command, "--overwrite")
    filtra(*command)
    assert Path(name).read_bytes() != b"mine"


def test_a_plot_that_nobody_asked_for_spares_a_file_and_the_score(filtra, trained):
    shutil.copytree(trained("regress"), "run")
    Path("run/predicted.png").write_text("mine")
    outcome = filtra("eval", "run", "--json")
    assert outcome.json["mae"] > 0
    assert "not drawn" in outcome.err
    assert "--overwrite" in filtra("eval", "run", "--plots", "run", status=2).err
    assert Path("run/predicted.png").read_text() == "mine"


def test_a_copied_checkpoint_does_not_take_a_folder_of_the_same_name(filtra, class_run, images):
    shutil.copy(class_run / "best.pt", "best.pt")
    shutil.copytree(images, images.name)
    assert "--data" in filtra("eval", "best.pt", status=2).err
    again = filtra("eval", "best.pt", "--data", images.name, "--json").json
    assert again["loss"] == pytest.approx(filtra("eval", class_run, "--json").json["loss"])


def test_calibration_is_for_classes(filtra, direction_run):
    assert "one class" in filtra("eval", direction_run, "--calibration", status=2).err
