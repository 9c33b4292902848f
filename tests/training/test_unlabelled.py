"""Learning from images without labels."""

import csv
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from helpers import TINY, at_step, dataset, same_weights, sets, torchrun
from PIL import Image

from filtra_cli.data.pixels.fitting import to_unit
from filtra_cli.io.disk_cache import DiskImages
from filtra_cli.runs.resolve import resolve
from filtra_cli.training.unlabelled import guessing, rounds, verdict

NAMES = "=warm", "cold [bold]"


def tile(rng, number, extent=1.0):
    """Each class is a stretch of the line from red to blue. The gap between them is far from the line's middle."""
    blue = number + (0.7, -0.05)[number] * rng.uniform(0, extent)
    return (200 * np.array([1 - blue, 0.2, blue]) + rng.integers(0, 20, (8, 8, 3))).astype(np.uint8)


@pytest.fixture(scope="module")
def hues(tmp_path_factory):
    """The labels show only the outer end of each stretch. The unlabelled set has twice as many of the first class."""
    root, rng = tmp_path_factory.mktemp("hues"), np.random.default_rng(0)
    for split, count, extent in (("train", 4, 0.1), ("val", 30, 1), ("test", 30, 1)):
        for number, name in enumerate(NAMES):
            (folder := root / "data" / split / name).mkdir(parents=True)
            for index in range(count):
                Image.fromarray(tile(rng, number, extent)).save(folder / f"{index}.png")
    (root / "pool").mkdir()
    for index in range(240):
        Image.fromarray(tile(rng, index % 3 // 2)).save(root / f"pool/-{index}.png")
    return root


@pytest.fixture
def train(hues):
    recipe = sets(train__lr=0.005, train__batch_size=16, train__auto_epochs=4, train__pool_steps=6)
    return ["train", "--data", hues / "data", *TINY, *recipe, *sets(train__pool_rounds=2, train__to_label=0)]


def load(hues, pool, **settings):
    return dataset("images", {"data.path": hues / "data", "data.unlabelled": pool, **settings})


def test_uneven_unlabelled_images_gain_on_as_many_steps_without_them(filtra, hues, train):
    longer = sets(train__auto_epochs=20, train__pool_steps=100, train__pool_rounds=4)
    done = filtra(*train, *longer, "--unlabeled", hues / "pool", "--out", "with", "--json")
    result, pool = done.json, done.json["pool"]
    alone = filtra(*train, "--epochs", result["steps"], "--out", "alone", "--json").json
    assert alone["steps"] == result["steps"]
    assert result["accuracy"] > alone["accuracy"] + 5
    assert (pool["samples"], pool["verdict"], pool["val_accuracy_with"]) == (240, "better", result["val_accuracy"])
    assert "round 4/4" in done.err
    assert "The unlabelled images helped" in done.err
    filtra(*train, "--epochs", 20, "--out", "short")
    assert same_weights("with/labels-only.pt", "short/best.pt")


def test_held_out_images_among_the_unlabelled_are_never_trained_on(filtra, hues, train, monkeypatch):
    pool = Path(shutil.copytree(hues / "data", "pool"))
    secret = np.array(Image.open(hues / "data/test" / NAMES[0] / "0.png"))
    tifffile.imwrite(pool / "rotated.tif", np.rot90(secret)[::-1])
    fresh = [tile(np.random.default_rng(n), n % 2) for n in range(6)]
    np.save(pool / "stack.npy", np.stack([*fresh, secret, fresh[0], np.full_like(secret, 7)]))
    (pool / "broken.png").write_bytes(b"\x89PNG and no more")
    trained = set()
    fetch = DiskImages.__getitem__
    batch = rounds.SelfTrainingLoop.batch

    def watched(self, step):
        def recording_fetch(images, rows):
            fetched = fetch(images, rows)
            trained.update(map(bytes, (255 * to_unit(fetched)).round().byte().numpy()))
            return fetched

        with monkeypatch.context() as patch:
            patch.setattr(DiskImages, "__getitem__", recording_fetch)
            return batch(self, step)

    monkeypatch.setattr(rounds.SelfTrainingLoop, "batch", watched)
    done = filtra(*train, "--unlabelled", pool, "--out", "run", "--json")
    allowed = [*fresh, *(np.array(Image.open(path)) for path in hues.glob("data/train/*/*.png"))]
    assert trained == {image.transpose(2, 0, 1).tobytes() for image in allowed}
    reasons = {"in the test set": 62, "in the validation set": 60, "labelled": 8, "copies of others": 1}
    assert done.json["pool"]["left_out"] == reasons | {"blank": 1, "unreadable": 1}
    assert "broken.png" in done.err
    assert "62 in the test set" in done.err
    assert done.json["samples"] == 60
    Image.fromarray(fresh[0]).save(Path(shutil.copytree(hues / "data/test", "other"), NAMES[0], "seen.png"))
    assert filtra("eval", "run", "--data", "other", "--json").json["left_out"] == {"used for training": 1}


def test_neither_names_nor_containers_change_the_unlabelled_set(hues):
    images = np.stack([np.array(Image.open(path)) for path in sorted(hues.glob("pool/*"))])[::-1]
    np.savez("pool.npz", images)
    tifffile.imwrite("pool.tif", images, photometric="rgb")
    first, *others = (load(hues, place).pool for place in (hues / "pool", "pool.npz", "pool.tif"))
    for other in others:
        assert np.array_equal(first.images[np.arange(240)], other.images[np.arange(240)])
        assert len(set(other.names)) == 240


# The last step on the labels alone, and one within a round. Without a change, the optimiser's state carries over.
@pytest.mark.parametrize(("step", "change"), [(3, True), (5, True), (3, False)])
def test_a_resumed_run_is_the_unbroken_one(filtra, hues, train, monkeypatch, step, change):
    train += sets(train__optimizer="adamw", train__pool_optimizer="muon") if change else []
    monkeypatch.setattr(rounds, "MAX_UNLABELLED_IN_GRAPH", 100)
    assert "among 80 " in filtra(*train, "--unlabelled", hues / "pool", "--out", "whole").err
    at_step(monkeypatch, step, lambda _: signal.raise_signal(signal.SIGTERM))
    filtra(*train, "--unlabelled", hues / "pool", "--out", "broken", status=143)
    moved = Path(shutil.copytree(hues / "pool", "moved"))
    filtra("train", "--resume", "broken", "--unlabelled", moved)
    assert all(same_weights(f"whole/{name}.pt", f"broken/{name}.pt") for name in ("best", "last", "labels-only"))
    assert {*torch.load("broken/last.pt")["training"]["optimizer"][0]} == {"mean", "square", "count"}  # Muon's
    (moved / "-0.png").unlink()
    assert "not those that the run began with" in filtra("train", "--resume", "broken", status=2).err


def test_the_users_optimiser_serves_the_rounds_too():
    assert resolve("images-pretrained", None, {}).train.pool_optimizer == "muon"
    assert resolve("images-pretrained", None, {"train.optimizer": "sgd"}).train.pool_optimizer is None


def test_a_round_counts_as_an_epoch_for_validation(filtra, hues, train):
    settings = sets(train__pool_rounds=3, train__validate_every=2)
    filtra(*train, *settings, "--unlabelled", hues / "pool", "--out", "run")
    rows = csv.DictReader(Path("run/metrics.csv").read_text().splitlines())
    assert [int(row["step"]) for row in rows if row["val_loss"]] == [2, 4, 8, 10]


def test_two_ranks_match_one_process(filtra, hues, train):
    # With the cooldown, two of these images tie for the last pseudo-label, and rounding picks one.
    settings = sets(train__optimizer="sgd", train__to_label=3, augment__cooldown=0)
    flags = [*train, "--unlabelled", hues / "pool", *settings]
    filtra(*flags, "--out", "alone")
    assert torchrun(*flags, "--out", "shared")["pool"]["samples"] == 240
    weights = [torch.load(f"{run}/last.pt")["weights"] for run in ("alone", "shared")]
    torch.testing.assert_close(*weights, rtol=1e-3, atol=1e-4)
    assert len(Path("shared/to-label.csv").read_text().splitlines()) == 4
    # The sign test pairs the images by their place, also in a run that is resumed on another number of ranks.
    alone, shared = (torch.load(f"{run}/last.pt")["training"]["progress"]["pool"] for run in ("alone", "shared"))
    assert alone["without"] == shared["without"]
    assert len({*alone["without"]["right"]}) == 2


def test_rounds_that_do_harm_are_dropped(filtra, hues, train, monkeypatch):
    at_step(
        monkeypatch, 42, lambda stepper: [weight.data.neg_() for weight in stepper.network.head.output.parameters()]
    )
    longer = sets(train__auto_epochs=40, train__pool_steps=4, train__pool_rounds=1)
    done = filtra(*train, *longer, "--unlabelled", hues / "pool", "--out", "run", "--json")
    result, pool = done.json, done.json["pool"]
    assert not pool["kept"]
    assert "did harm" in done.err
    assert same_weights("run/best.pt", "run/labels-only.pt")
    assert result["val_accuracy"] == pytest.approx(pool["val_accuracy_without"])
    assert result["best_step"] <= 40
    assert filtra("eval", "run", "--json").json["loss"] == pytest.approx(result["loss"])


def test_a_class_that_the_rounds_have_harmed_is_named(filtra, hues, train, monkeypatch):
    at_step(monkeypatch, 42, lambda stepper: stepper.network.head.output.bias.data[0].add_(100))
    monkeypatch.setattr(verdict, "judge", lambda *_: "level")
    longer = sets(train__auto_epochs=40, train__pool_steps=4, train__pool_rounds=1)
    done = filtra(*train, *longer, "--unlabelled", hues / "pool", "--out", "run", "--json")
    assert done.json["pool"]["harmed"] == {"cold [bold]": [100, 0]}
    assert "recall of cold [bold] from 100% to 0%" in done.err
    assert "labels-only.pt" in done.err


def test_more_classes_need_a_clearer_loss():
    def harmed(classes):  # of ten images a class, the first class loses six, and the second gains ten
        places = np.arange(10 * classes)
        return verdict.harmed_classes(places // 10 != 1, places >= 6, places // 10)

    assert harmed(3) == {0: [100, 40]}
    assert harmed(4) == {}


@pytest.mark.parametrize(
    ("gained", "lost", "same", "expected"),
    [(0, 5, 0, "worse"), (0, 4, 9, "too few"), (10, 15, 200, "level"), (0, 0, 100, "level"), (15, 3, 50, "better")],
)
def test_only_a_clear_difference_is_a_verdict(gained, lost, same, expected):
    without, pooled = [False] * gained + [True] * (lost + same), [True] * gained + [False] * lost + [True] * same
    assert verdict.judge(without, pooled, 100) == expected


def test_labels_spread_over_uneven_classes_and_not_to_what_is_like_none():
    groups = np.repeat([0, 1, 0, 1, 2], [2, 2, 300, 30, 60])
    features = np.eye(8)[groups] + np.random.default_rng(0).normal(0, 0.1, (len(groups), 8))
    trusted = guessing.most_confident(guessing.propagate_labels(features, groups[:4], 2), 1.0)
    assert [groups[4:][rows].tolist() for rows in trusted] == [[0] * 300, [1] * 30]


def test_the_images_to_label_are_unsure_and_unlike_each_other():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(4), [20, 5, 5, 70])
    probability = np.where(groups == 3, 0.99, np.where(groups == 0, 0.51, 0.6))
    features = np.eye(4)[groups] + rng.normal(0, 0.01, (100, 4))
    assert sorted(groups[guessing.worth_labelling(features, np.stack([probability, 1 - probability], 1), 3)]) == [
        0,
        1,
        2,
    ]


def test_the_table_is_filled_in_and_given_back(filtra, hues, train):
    flags = [*train, "--unlabelled", hues / "pool", *sets(train__to_label=12)]
    filtra(*flags, "--out", "run")
    rows = list(csv.DictReader(Path("run/to-label.csv").read_text().splitlines()))
    predictions = filtra("predict", "run", *(hues / "pool" / row["path"] for row in rows), "--json").json
    assert [(row["label"], row["guess"].lstrip("'")) for row in rows] == [("", one["label"]) for one in predictions]
    assert len(rows) == 12
    assert Image.open("run/to-label.png").width > 500
    Path("run/to-label.csv").write_text("my own notes")
    assert "left as it is" in filtra("train", "--resume", "run").err
    labels = ["'=warm", "=warm", "=warm", "COLD [bold]", "cold [bold]", "cold [bold]", "cloud"]
    lines = [f"{row['path']};{label};;" for row, label in zip(rows, labels + [""] * 5, strict=True)]
    Path("run/to-label.csv").write_text("\r\n".join(["path;label;guess;probability", *lines]), "utf-16")
    assert "left as it is" in filtra("train", "--resume", "run").err
    done = filtra(*flags, "--more-labels", "run/to-label.csv", "--out", "next", "--json")
    assert (done.json["train_samples"], done.json["pool"]["samples"]) == (15, 233)
    assert "class(es) cloud" in done.err
    kept = [row["label"] for row in csv.DictReader(Path("next/to-label.csv").read_text().splitlines())]
    assert sorted(filter(None, kept)) == ["'=warm"] * 3 + ["cloud"] + ["cold [bold]"] * 3
    assert filtra("inspect", hues / "pool", "--labels", "next/to-label.csv", "--json").json["samples"] == 7


def test_what_cannot_work_is_refused_before_training(filtra, hues, train):
    for flags, words in [
        (["--unlabelled", hues / "pool", "--task", "direction"], "only with --task classify"),
        (["--unlabelled", "nowhere"], "no images at"),
        (["--unlabelled", hues / "data"], "60 in the test set"),
        (["--more-labels", "to-label.csv"], "with --unlabelled"),
        (["--unlabelled", hues / "pool", "--max-steps", 1], "no room"),
    ]:
        assert words in filtra(*train, *flags, "--out", "run", status=2).err
        assert not Path("run").exists()
