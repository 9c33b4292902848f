"""A run knows what it was trained on: `predict` adapts an image to that, or gives it a `problem`."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from examples import drops, write_objects
from helpers import FIXTURES, SMALL, TINY, blobs, dataset, save, spotted, write_spotted
from PIL import Image

from filtra_cli import load_model, predict
from filtra_cli.data.public.sources import SAMPLE
from filtra_cli.errors import InputError
from filtra_cli.tasks import tiles

NAMES = ["DAPI", "Actin"]


def save_ome(path, values, names=(), micrometres=None):
    metadata = {"axes": "CYX"[-values.ndim :]}
    if names:
        metadata["Channel"] = {"Name": list(names)}
    if micrometres:
        metadata |= {"PhysicalSizeX": micrometres, "PhysicalSizeY": micrometres}
    save(path, values, ome=True, metadata=metadata, photometric="minisblack")


def two_channels():
    """16-bit images shaped (image, channel, y, x), with values from 400 to 1,200, and spots up to 3,600."""
    return np.rint(np.moveaxis(spotted(), 3, 1) * 4000).astype(np.uint16)


def write_classes(folder, names_of=lambda number: NAMES):
    for number, image in enumerate(two_channels()):
        names = names_of(number)
        save_ome(f"{folder}/{number % 2}/{number}.tif", image[::-1] if names == NAMES[::-1] else image, names, 0.5)


@pytest.fixture
def named_run(filtra):
    write_classes("data")
    filtra("train", "--data", "data", *TINY, "--max-steps", 2, "--out", "run")
    return "run"


def test_channels_are_matched_by_their_names(filtra, named_run):
    image = two_channels()[1]
    save_ome("new/a.tif", image, NAMES)
    save_ome("new/b.tif", image[::-1], ["actin", "DAPI"])
    save_ome("new/c.tif", image[[1, 1, 0]], ["Actin", "GFP", "DAPI"])
    save_ome("new/d.tif", image, ["Channel 1", "Channel 2"])
    save_ome("new/e.tif", image, ["DAPI", "Tubulin"])
    same, *others, lacking = filtra("predict", named_run, "new", "--json", status=2).json
    assert [row["probability"] for row in others] == pytest.approx([same["probability"]] * 3)
    assert "DAPI, Tubulin" in lacking["problem"]
    assert predict(named_run, "new/e.tif")["label"] is None
    assert predict(named_run, "new/e.tif", bands=[1, 2])["probability"] == pytest.approx(same["probability"])


def test_training_images_are_brought_to_one_order_of_channels_or_refused():
    write_classes("plain")
    write_classes("mixed", lambda number: NAMES[::-1] if number % 3 else NAMES)
    plain, mixed = (dataset("images", {"data.path": folder}) for folder in ("plain", "mixed"))
    assert mixed.spec.seen == plain.spec.seen
    assert mixed.spec.seen.channel_names == tuple(NAMES)
    assert np.array_equal(mixed.train.images[mixed.train.positions], plain.train.images[plain.train.positions])

    write_classes("by_file", lambda number: [f"{number}-first", f"{number}-second"])
    assert dataset("images", {"data.path": "by_file"}).spec.seen.channel_names == ()
    write_classes("clash", lambda number: ["GFP", "DAPI"] if number == 7 else NAMES)
    with pytest.raises(InputError, match=r"7\.tif has GFP, DAPI"):
        dataset("images", {"data.path": "clash"})


def test_fine_tuning_stops_at_another_order_of_channels(filtra, named_run):
    write_classes("swapped", lambda number: NAMES[::-1])
    command = ["train", "--init", named_run, "--data", "swapped", "--max-steps", 1]
    assert "--bands 2,1" in filtra(*command, status=2).err
    filtra(*command, "--bands", "2,1", "--out", "child")
    assert load_model("child").spec.seen.channel_names == tuple(NAMES)


def test_values_in_other_units_get_a_problem_and_the_others_an_answer(filtra, named_run):
    image = two_channels()[1]
    save_ome("new/a_same.tif", image)
    save_ome("new/b_shifted.tif", image + np.uint16(1000))
    save_ome("new/c_divided.tif", image / np.float32(10_000))
    save_ome("new/d_8_bit.tif", (image // 16).astype(np.uint8))
    same, *others = filtra("predict", named_run, "new", "--json", status=2).json
    assert same["problem"] is None
    for row in others:
        assert "--any-range" in row["problem"]
        assert row["label"] is None
        assert row["probability"] is None
    assert all(row["label"] for row in filtra("predict", named_run, "new", "--any-range", "--json").json)
    assert "far outside" in predict(named_run, "new/b_shifted.tif")["problem"]
    assert predict(named_run, "new/b_shifted.tif", any_range=True)["problem"] is None


def test_another_unit_is_found_where_the_background_is_zero(filtra):
    images = np.where(spotted(bands=1) > 0.5, spotted(bands=1) * 30, 0)
    write_spotted("data", images)
    filtra("train", "--data", "data", *TINY, "--max-steps", 1, "--out", "run")
    model = load_model("run")
    assert predict(model, images[1] * 1.2)["problem"] is None
    assert predict(model, images[0])["problem"] is None
    assert "--any-range" in predict(model, images[1] * 1000)["problem"]
    assert "--any-range" in predict(model, images[1] / 1000)["problem"]


def test_a_network_that_standardises_each_image_takes_any_exposure(filtra):
    images = spotted(bands=1) * 30 + 500
    write_spotted("data", images)
    filtra("train", "--data", "data", *TINY, "--set", "model.standardise=image", "--max-steps", 4, "--out", "run")
    model = load_model("run")
    rows = [predict(model, images[1] * gain) for gain in (1, 0.25, 16)]
    assert [row["probability"] for row in rows] == pytest.approx([rows[0]["probability"]] * 3, abs=1e-3)

    fresh = 1000 - images[:10]
    losses = []
    for gain in (1, 16):
        write_spotted(f"gain-{gain}", (fresh + 30) * gain)
        losses.append(filtra("eval", "run", "--data", f"gain-{gain}", "--json").json["loss"])
    assert losses[1] == pytest.approx(losses[0], rel=1e-3)


def test_eval_stops_at_values_that_predict_would_not_answer_for(filtra):
    write_spotted("data", spotted())
    write_spotted("other", np.random.default_rng(1).uniform(100, 300, (10, 12, 12, 2)))
    filtra("train", "--data", "data", *TINY, "--max-steps", 1, "--out", "run")
    assert "--any-range" in filtra("eval", "run", "--data", "other", status=2).err
    assert filtra("eval", "run", "--data", "other", "--any-range", "--json").json["samples"] == 10
    assert "--data" in filtra("eval", "run", "--any-range", status=2).err


def test_a_classifier_refuses_another_field_of_view_but_not_finer_pixels(filtra, named_run):
    image = two_channels()[1]
    save_ome("finer.tif", image.repeat(2, 1).repeat(2, 2), micrometres=0.25)
    save_ome("closer.tif", image, micrometres=0.25)
    assert predict(named_run, "finer.tif")["problem"] is None
    assert "3 µm across" in predict(named_run, "closer.tif")["problem"]
    assert predict(named_run, "closer.tif", scale=1)["problem"] is None
    assert "resizes each image whole" in filtra("predict", named_run, "closer.tif", "--scale", 2, status=2).err


@pytest.mark.parametrize("task", ["classify", "segment", "objects"])
def test_an_image_without_pixels_has_no_answer(filtra, trained, task):
    save("nan.tif", np.full((24, 24), np.nan, np.float32))
    out_flags = [] if task == "classify" else ["--out", "out"]
    (row,) = filtra("predict", trained(task), "nan.tif", *out_flags, "--json", status=2).json
    assert "Every pixel of nan.tif is missing" in row["problem"]
    assert {key for key, value in row.items() if value is not None} == {"path", "problem"}
    assert predict(trained(task), "nan.tif") == row
    assert not Path("out/nan.tif").exists()


def test_a_run_records_the_pixel_sizes_that_are_not_rare(filtra):
    rng = np.random.default_rng(0)
    for number, micrometres in enumerate([0.5] * 22 + [0.65] * 7 + [5]):
        image, mask = blobs(rng, (16, 16), count=1)
        save_ome(f"data/images/{number}.tif", image, micrometres=micrometres)
        save(f"data/masks/{number}.png", mask * 255)
    filtra("train", "--task", "segment", "--data", "data", *SMALL, "--max-steps", 1, "--out", "run")
    seen = load_model("run").spec.seen
    assert seen.pixel_sizes == pytest.approx((0.5, 0.5, 0.65))
    assert [seen.scale_of(size) for size in (0.47, 0.6, 0.25, 5, None)] == [1, 1, 2, 0.1, 1]


def trained_at_half_a_micrometre(run):
    model = load_model(run)
    model.spec = replace(model.spec, seen=replace(model.spec.seen, pixel_sizes=(0.5, 0.5, 0.5)))
    return model


def first_image(example):
    return np.array(Image.open(min(example.data.glob("images/*"))))


def test_objects_are_counted_alike_at_another_pixel_size(example, trained):
    model = trained_at_half_a_micrometre(trained("objects"))
    image = first_image(example("objects"))
    finer = image.repeat(3, 0).repeat(3, 1)
    save_ome("finer.tif", finer, micrometres=0.5 / 3)
    expected = predict(model, image)
    with pytest.warns(UserWarning, match="resampled"):
        declared = predict(model, "finer.tif")
    assert expected["count"] > 1
    assert declared["count"] == expected["count"]
    assert declared["mask"].shape == finer.shape
    assert np.mean((declared["mask"][1::3, 1::3] > 0) == (expected["mask"] > 0)) > 0.97
    assert np.array_equal(predict(model, finer, scale=3)["mask"], declared["mask"])
    assert not np.array_equal(predict(model, "finer.tif", scale=1)["mask"], declared["mask"])


@pytest.mark.parametrize(("task", "metric"), [("segment", "dice"), ("objects", "f1")])
def test_eval_resamples_as_predict_does(filtra, trained, task, metric):
    rng = np.random.default_rng(7)
    samples = [drops(rng) if task == "objects" else (*blobs(rng, (30, 30)), []) for _ in range(3)]
    finer = [
        (image.repeat(3, 0).repeat(3, 1), mask.repeat(3, 0).repeat(3, 1), [(3 * x, 3 * y, a) for x, y, a in points])
        for image, mask, points in samples
    ]
    scores = []
    for name, written, scale in (("same", samples, 1), ("finer", finer, 3), ("unscaled", finer, 1)):
        table = write_objects(Path(name), written)[:2] if task == "objects" else write_masks(name, written)
        flags = ["--data", name, *table, "--scale", scale, "--plots", f"{name}-plots", "--json"]
        scores.append(filtra("eval", trained(task), *flags).json)
    same, resampled, unscaled = scores
    assert resampled[metric] == pytest.approx(same[metric], abs=5)
    assert resampled[metric] > 85
    assert unscaled["loss"] != pytest.approx(resampled["loss"], rel=0.05)


def write_masks(folder, samples):
    for number, (image, mask, _) in enumerate(samples):
        save(f"{folder}/images/{number}.png", image)
        save(f"{folder}/masks/{number}.png", mask * 255)
    return []


@pytest.mark.parametrize("scale", [0.6, 2.5])
def test_resampling_gives_the_same_in_tiles_as_in_one_pass(segment_run, monkeypatch, scale):
    model = load_model(segment_run)
    image, _ = blobs(np.random.default_rng(0), (round(130 * scale), round(40 * scale)), count=9)
    whole = predict(model, image, scale=scale, probabilities=True)["probabilities"]
    monkeypatch.setattr(tiles, "TILE_VALUES", 30_000)
    in_tiles = predict(model, image, scale=scale, probabilities=True)["probabilities"]
    np.testing.assert_allclose(in_tiles, whole, atol=1e-3)


def test_a_setting_for_printing_is_no_pixel_size_and_an_absurd_one_is_a_problem(segment_run, example):
    model = trained_at_half_a_micrometre(segment_run)
    image = first_image(example("segment"))
    save("printed.png", image, dpi=(600, 600))
    save_ome("absurd.tif", image, micrometres=42)
    assert np.array_equal(predict(model, "printed.png")["mask"], predict(model, image)["mask"])
    assert "--scale" in predict(model, "absurd.tif")["problem"]
    with pytest.raises(InputError, match="--scale must be"):
        predict(model, image, scale=0)


def test_public_data_in_another_file_scores_the_same(filtra):
    trained = filtra("train", "--preset", "quickstart", "--limit", 20, "--max-steps", 1, "--out", "run", "--json").json
    elsewhere = filtra("eval", "run", "--data", shutil.copy(SAMPLE, "copy.npz"), "--json").json
    assert elsewhere["loss"] == pytest.approx(trained["loss"])


def test_a_new_run_on_public_data_answers_every_frame(filtra):
    filtra("train", "--preset", "quickstart", "--limit", 20, "--max-steps", 1, "--out", "run")
    frames = np.random.default_rng(0).integers(0, 256, (3, 28, 28), np.uint8)
    save("movie.tif", frames, imagej=True, metadata={"axes": "TYX"})
    assert [row["frame"] for row in filtra("predict", "run", "movie.tif", "--json").json] == [1, 2, 3]


def test_a_stored_run_still_answers_for_any_range(filtra):
    save("far.npy", np.random.default_rng(0).normal(1e5, 10, (9, 14, 3)))
    outcome = filtra("predict", FIXTURES / "checkpoints-format-3/multilabel.pt", "far.npy", "--json")
    assert outcome.json[0]["probabilities"]
    assert "far outside" in outcome.err
