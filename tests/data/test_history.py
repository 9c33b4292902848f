"""An image is known by its content, and is never tested once it has been learned from."""

import json
import shutil
from pathlib import Path

import format1_data
import numpy as np
import pytest
import torch
from helpers import FIXTURES, SMALL, TINY, blobs, save, sets

from filtra_cli import load_model

IMAGES = np.random.default_rng(0).integers(0, 256, (60, 8, 8, 3), np.uint8)
ONE_STEP = [*TINY, "--max-steps", 1, "--json"]


def write(folder, numbers, name=lambda n: f"{n}.png", form=lambda image: image):
    for n in numbers:
        save(f"{folder}/{'ab'[n % 2]}/{name(n)}", form(IMAGES[n]))


def split_of(run, number=int):
    stored = json.loads(Path(run, "split.json").read_text())
    return {split: {number(Path(key).stem) for key in stored[split]} for split in ("train", "val", "test")}


@pytest.fixture
def first(filtra):
    write("before", range(30))
    return filtra("train", "--data", "before", *ONE_STEP, "--out", "first").json


def test_other_images_under_the_same_names_are_all_scored(filtra, first):
    write("other", range(30, 60), lambda n: f"{n - 30}.png")
    result = filtra("eval", "first", "--data", "other", "--json").json
    assert result["samples"] == 30
    assert not result["left_out"]


def test_moved_data_is_known_renamed_rotated_and_in_another_format(filtra, first):
    shutil.rmtree("before")
    write("moved", range(30), lambda n: f"x{99 - n}.tif", np.rot90)
    outcome = filtra("eval", shutil.copy("first/best.pt", "alone.pt"), "--data", "moved", "--json")
    assert outcome.json["left_out"] == {"used for training": 21, "used for validation": 3}
    assert "Left 21" in outcome.err
    assert (outcome.json["samples"], outcome.json["loss"]) == (6, pytest.approx(first["loss"], rel=1e-4))


def test_a_training_image_saved_over_a_test_image_is_left_out(filtra, first):
    old = split_of("first")
    tested, trained = min(old["test"]), min(old["train"])
    save(f"before/{'ab'[tested % 2]}/{tested}.png", IMAGES[trained])
    assert filtra("eval", "first", "--json").json["samples"] == 5


def test_the_split_holds_as_data_grows_over_generations(filtra, first):
    write("after", range(45), lambda n: f"{100 - n}.png")
    filtra("train", "--init", "first", "--data", "after", *ONE_STEP, *sets(data__split_seed=5), "--out", "second")
    old, new = split_of("first"), split_of("second", lambda name: 100 - int(name))
    assert all(old[split] < new[split] for split in old)
    write("few", range(45, 60))
    filtra("train", "--init", "second", "--data", "few", *ONE_STEP, "--out", "third")
    assert filtra("eval", "third", "--data", "after", "--json").json["samples"] == len(new["test"])


def test_other_bands_do_not_hide_a_known_image(filtra, first):
    flags = "--bands", "3,2,1", *sets(data__split_seed=5)
    filtra("train", "--init", "first", "--data", "before", *ONE_STEP, *flags, "--out", "second")
    assert split_of("second") == split_of("first")


def test_with_nothing_new_to_test_on_the_score_is_null(filtra, first):
    write("again", split_of("first")["train"])
    outcome = filtra("train", "--init", "first", "--data", "again", *ONE_STEP, "--out", "second")
    assert (outcome.json["samples"], outcome.json["accuracy"]) == (0, None)
    assert "none is left" in outcome.err
    assert filtra("eval", "second", "--json").json["accuracy"] is None
    assert "null" in filtra("eval", "first", "--data", "again").out


def test_a_test_folder_of_known_or_copied_images_is_not_scored(filtra, first):
    trained = sorted(split_of("first")["train"])
    write("own/train", range(30, 50))
    write("own/test", [*trained[:3], 50, 51])
    assert filtra("train", "--init", "first", "--data", "own", *ONE_STEP).json["samples"] == 2
    shutil.rmtree("own/test")
    shutil.copytree("own/train", "own/test")
    assert filtra("train", "--data", "own", *ONE_STEP).json["accuracy"] is None


def test_near_copies_of_training_images_are_neither_scored_nor_tested_after_fine_tuning(filtra, first):
    write("darker", range(45), lambda n: f"{100 - n}.png", lambda image: image // 2)
    result = filtra("eval", "first", "--data", "darker", "--json").json
    assert result["left_out"] == {"used for training": 21, "used for validation": 3}
    filtra("train", "--init", "first", "--data", "darker", *ONE_STEP, *sets(data__split_seed=5), "--out", "second")
    old, new = split_of("first"), split_of("second", lambda name: 100 - int(name))
    assert all(old[split] < new[split] for split in old)

    shutil.rmtree("before")
    assert "only their exact copies" in filtra("eval", "first", "--data", "darker").err


def write_table(folder, numbers, name=lambda n: f"{n}.png", path=None):
    """A folder of images, and a table in which image n has the patient of image n + 30."""
    lines = ["image,label,patient"]
    for n in numbers:
        save(f"{folder}/{name(n)}", IMAGES[n])
        lines.append(f"{name(n)},{'ab'[n % 2]},P{n % 30 // 3}")
    Path(path or f"{folder}/labels.csv").write_text("\n".join(lines))


def test_new_images_of_a_training_patient_are_not_scored(filtra):
    write_table("before", range(30))
    write_table("later", range(30, 60))
    filtra("train", "--data", "before", "--labels", "before/labels.csv", *ONE_STEP, "--out", "run")
    outcome = filtra("eval", "run", "--data", "later", "--json")
    assert (outcome.json["samples"], outcome.json["groups"]) == (6, 2)
    assert "--group-column none" in outcome.err
    assert filtra("eval", "run", "--data", "later", "--group-column", "none", "--json").json["samples"] == 30


def test_an_image_added_to_a_training_patients_folder_is_not_scored(filtra):
    write("before", range(30), lambda n: f"P{n % 10}/{n}.png")
    filtra("train", "--data", "before", *ONE_STEP, "--out", "run")
    shutil.move("before", "grown")
    write("grown", range(30, 40), lambda n: f"P{n % 10}/{n}.png")
    assert filtra("eval", "run", "--data", "grown", "--json").json["samples"] == 8


def test_other_images_do_not_get_the_labels_of_their_namesakes(filtra):
    write_table("before", range(30), path="labels.csv")
    write_table("other", range(30, 60), lambda n: f"{n - 30}.png", path="unused.txt")
    filtra("train", "--data", "before", "--labels", "labels.csv", *ONE_STEP, "--group-column", "none", "--out", "run")
    assert "--labels" in filtra("eval", "run", "--data", "other", status=2).err
    assert filtra("eval", "run", "--data", "other", "--labels", "labels.csv", "--json").json["samples"] == 30
    shutil.move("before", "moved")
    assert filtra("eval", "run", "--data", "moved", "--json").json["samples"] == 6


def test_a_run_of_format_2_knows_its_images_through_its_data_or_else_by_name(filtra):
    format1_data.write()
    run = shutil.copytree(FIXTURES / "run-format-2", Path("run"))
    filtra("train", "--resume", run, "--data", "arrays.npz", "--epochs", 3)
    with np.load("arrays.npz") as arrays:
        np.savez("other.npz", **{name: np.roll(x, 1, 1) if x.ndim > 2 else x for name, x in arrays.items()})
    assert not filtra("eval", run, "--data", "other.npz", "--json").json["left_out"]
    Path("arrays.npz").rename("moved.npz")
    outcome = filtra("eval", run, "--data", "moved.npz", "--json")
    assert outcome.json["samples"] == 5
    assert "by name alone" in outcome.err


def write_masks(folder, classes, empty_test=False):
    rng = np.random.default_rng(len(folder))
    for n in range(10):
        image, mask = blobs(rng, (16, 16))
        split = f"/{'test' if n > 7 else 'train'}" * empty_test
        save(f"{folder}{split}/images/{n}.png", image)
        save(f"{folder}{split}/masks/{n}.png", mask * np.uint8(classes[n % len(classes)] * (n < 8 or not empty_test)))


def test_masks_with_nothing_to_find_score_null(filtra):
    write_masks("data", [1], empty_test=True)
    outcome = filtra("train", "--data", "data", *SMALL, "--max-steps", 1, "--out", "run", "--json")
    assert outcome.json["dice"] is outcome.json["iou"] is None
    assert "nothing to score" in outcome.err
    assert "null" in filtra("eval", "run", "--by-angle").out
    assert "no test score" in filtra("report", "run", status=2).err


@pytest.mark.parametrize(("values", "rows"), [([1, 3], [0, 1, 3]), ([1], [0, 1]), ([2, 9], [0, 2])])
def test_known_classes_keep_their_weights(filtra, values, rows):
    write_masks("all", [1, 2, 3])
    write_masks("some", values)
    filtra("train", "--data", "all", *SMALL, "--max-steps", 2, "--out", "first")
    filtra(
        "train",
        "--init",
        "first",
        "--data",
        "some",
        "--max-steps",
        1,
        *sets(train__lr=1e-9, train__drop_classes=True),
        "--out",
        "second",
    )
    old, new = (load_model(run).head.state_dict() for run in ("first", "second"))
    for name in old:
        torch.testing.assert_close(new[name][: len(rows)], old[name][rows])
