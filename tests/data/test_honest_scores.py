"""Copies, rare classes, skipped files, and `filtra inspect`."""

import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from helpers import TINY, dataset, save, spotted, task_for, write_class_folders, write_spotted
from PIL import Image

from filtra_cli.data.cache.loaded import FittedSplit
from filtra_cli.data.splitting.splits import assign
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.intervals import of_mean, wilson


def noise(count, shape=(9, 12)):
    return np.random.default_rng(0).integers(0, 256, (count, *shape), np.uint8)


@pytest.mark.parametrize("border", [0, 4])
def test_copies_in_any_orientation_and_container_stay_on_one_side(filtra, border):
    for number, image in enumerate(np.pad(noise(20, (2, 3)), ((0, 0), (border,) * 2, (border,) * 2))):
        forms = {
            "png": image,
            "bmp": np.dstack([np.rot90(image)] * 3),
            "tif": image[::-1],
            "npy": image.T * 1.0,
        }
        for ending, form in forms.items():
            save(f"data/{number % 2}/{number}.{ending}", form)
    image[border, border] ^= 1
    save("data/1/near.png", image)
    facts = filtra("inspect", "data", "--json").json
    assert sorted(len({Path(path).stem for path in paths}) * len(paths) for paths in facts["duplicates"]) == [4] * 20
    data = dataset("images", {"data.path": "data"})
    assert sum(len({Path(key).stem for key in keys}) for keys in data.assignment.values()) == 21
    assert len(data.test) == 8
    assert "80 images are exact copies" in " ".join(data.warnings)


def test_copies_across_the_users_split_are_reported(filtra):
    x = noise(30)
    np.savez("data.npz", x_train=x[:20], y_train=np.arange(20) % 2, x_test=x[19:, ::-1], y_test=np.arange(11) % 2)
    said = filtra("train", "--data", "data.npz", *TINY, "--max-steps", 1).err
    assert "1 set(s) of copies cross your own splits" in said
    assert "x_train[19] and" in said
    assert "disagree" in said
    assert "Left 1 image(s) out of training" in said
    assert "17 train, 2 validation, 11 test" in said


def test_a_rare_class_is_told_of_held_out_and_scored(filtra):
    for number, image in enumerate(noise(100)):
        save(f"data/{'cracked' if number < 4 else 'good'}/{number}.png", image)
    assert all(
        0 in split.labels
        for split in vars(dataset("images", {"data.path": "data"})).values()
        if isinstance(split, FittedSplit)
    )
    outcome = filtra("train", "--data", "data", *TINY, "--epochs", 1, "--out", "run", "--json")
    assert "imbalanced" in outcome.err
    assert "'cracked' 2" in outcome.err
    result = filtra("eval", "run", "--confusion", "--json").json
    recall = 100 * np.diag(result["confusion"]) / np.sum(result["confusion"], 1)
    assert (
        result["recall"] == outcome.json["recall"] == pytest.approx(dict(zip(["cracked", "good"], recall, strict=True)))
    )
    assert result["balanced_accuracy"] == pytest.approx(recall.mean())


def test_a_rare_class_counts_in_training_and_in_choosing():
    rare, even = (FittedSplit(None, labels, np.arange(100)) for labels in (np.arange(100) // 95, np.arange(100) % 2))
    lazy, fair = {"accuracy": 95, "balanced_accuracy": 50}, {"accuracy": 90, "balanced_accuracy": 90}
    for balance, split, drawn, best in (("auto", rare, 50, fair), ("never", rare, 5, lazy), ("auto", even, 50, lazy)):
        task = task_for("images", {"train.balance": balance})
        assert Counter(split.labels[task.epoch(split, np.random.RandomState(0))]) == {1: drawn, 0: 100 - drawn}
        assert min(lazy, fair, key=lambda metrics: task.selection_metric(metrics, split)) is best


def test_training_images_of_one_class_are_refused(filtra):
    write_class_folders(Path("data/train"), ["good"], 8)
    write_class_folders(Path("data/test"), ["dent", "good"], 2)
    assert "'dent'" in filtra("train", "--data", "data", "--out", "run", status=2).err
    assert not Path("run").exists()
    assert "'dent'" in filtra("inspect", "data", "--json").json["refusal"]


def test_no_file_that_may_be_data_is_skipped_in_silence(filtra, images, class_run):
    shutil.copytree(images, "data")
    Path("data/empty").mkdir()
    for name in ("blue/scan.czi", "blue/more.npz", "blue/.hidden.png", "blue/0.tif.ovr", ".DS_Store", "blue/._0.png"):
        Path("data", name).write_text("P1 is a patient")
    shutil.copy("data/blue/0.png", "data/loose.png")
    expected = {"scan.czi", "more.npz", ".hidden.png", "0.tif.ovr", "empty"}
    facts = filtra("inspect", "data", "--json").json
    assert {Path(item["path"]).name for item in facts["skipped"]} == {*expected, "loose.png"}
    assert facts["samples"] == 60
    for command in (["train", "--data", "data", *TINY, "--max-steps", 1], ["predict", class_run, "data"]):
        said = filtra(*command).err
        assert all(name in said for name in expected)


def test_inspect_gives_the_files_own_units_and_a_visible_sheet(filtra):
    x = np.rint(spotted(bands=6) * 600).astype(np.uint16)
    write_spotted("data", x)
    Path("data/spot").rename("data/$\\bad{ [red]")
    facts = filtra("inspect", "data", "--out", "sheet.png", "--json").json
    assert (facts["samples"], facts["channels"], facts["classes"]) == (40, 6, {"$\\bad{ [red]": 20, "plain": 20})
    assert [facts["minimum"], facts["maximum"]] == [x.min((0, 1, 2)).tolist(), x.max((0, 1, 2)).tolist()]
    sheet = np.array(Image.open("sheet.png").convert("L"))
    assert ((sheet > 60) & (sheet < 230)).mean() > 0.2
    assert "[red]" in filtra("inspect", "data").out
    assert filtra("inspect", "data/plain/000.npy", "--json").json["maximum"] == x[0].max((0, 1)).tolist()


def test_inspect_names_a_bad_file_and_spares_the_images(filtra, images):
    shutil.copytree(images, "data")
    assert "one of the images" in filtra("inspect", "data", "--out", "data/blue/0.png", status=2).err
    Path("data/blue/1.png").write_text("no")
    assert "1.png is corrupt" in filtra("inspect", "data", status=2).err


def test_few_images_are_mostly_for_training():
    def sizes(count):
        part = {str(key): str(key % 10) for key in range(count)}
        return [len(keys) for keys in assign({"train": part}, resolve("images").data, []).values()]

    assert (sizes(200), sizes(500), sizes(5000)) == ([177, 3, 20], [350, 50, 100], [3500, 500, 1000])
    training = [sizes(count)[0] for count in range(40, 560, 10)]
    assert training == sorted(training)


def test_intervals_have_their_textbook_values():
    assert wilson(100, 20) == pytest.approx((83.887, 100), abs=1e-3)
    assert wilson(81 / 263 * 100, 263) == pytest.approx((25.53, 36.62), abs=0.01)  # Newcombe (1998), table II
    assert of_mean([50, 50], [(20, 80), (10, 90)]) == (25, 75)
    errors = np.random.default_rng(0).normal(5, 2, 400)
    low, high = task_for("mnist-c8-reg").intervals(errors)["angle_error_deg"]
    assert low < errors.mean() < high
    assert high - low == pytest.approx(2 * 1.96 * 2 / 20, rel=0.15)


def test_every_score_is_told_with_its_size_and_interval(filtra, images):
    trained = filtra("train", "--data", images, *TINY, "--epochs", 1, "--out", "run")
    assert "on 6 images (95% interval" in trained.err
    assert "on 12 images (95% interval" in trained.out
    result = filtra("eval", "run", "--json").json
    assert result["intervals"]["accuracy"] == list(wilson(result["accuracy"], 12))
    assert result["intervals"]["recall"].keys() == result["samples_by_class"].keys() == result["recall"].keys()
