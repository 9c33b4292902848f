"""Segmenting: the network, tiles, and the commands."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from helpers import (
    blobs,
    randomise,
    relative_error,
    task_for,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from filtra_cli import build_model, check_equivariance, load_model
from filtra_cli.data.augment import Transforms
from filtra_cli.data.batches import crops
from filtra_cli.data.cache.scenes import Scenes
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.io.images import ImageData
from filtra_cli.plots import overlays
from filtra_cli.tasks import tiles
from filtra_cli.tools.export import onnx_format, pt2_format, safetensors_format


@pytest.mark.parametrize("conv", ["filtra", "r2conv"])
@settings(max_examples=12)
@given(st.integers(1, 35), st.integers(1, 35))
def test_the_logits_rotate_and_flip_at_every_size(conv, height, width):
    network = randomise(build_model("segment", {"model.conv": conv, "model.width": 0.25})).double().eval()
    x = torch.rand(1, 3, height, width, dtype=torch.float64)
    y = network(x)
    assert y.shape == (1, 10, height, width)
    assert relative_error(network(x.rot90(1, (2, 3))), y.rot90(1, (2, 3))) < 1e-10
    assert relative_error(network(x.flip(3)), y.flip(3)) < 1e-10


def test_the_vanilla_twin_fails_the_check_and_fx_follows_both():
    for conv in ("filtra", "vanilla"):
        network = build_model("images", {"task": "segment", "model.conv": conv}).eval()
        x = torch.rand(1, 3, 13, 22)
        assert check_equivariance(network, size=(13, 22)).passed == (conv == "filtra")
        assert torch.equal(torch.fx.symbolic_trace(network)(x), network(x))


@pytest.mark.parametrize(
    ("shape", "changes"),
    [
        ((205, 30), {}),
        ((21, 210), {}),
        ((99, 96), {"model.channels": [8, 8, 8]}),
        ((75, 70), {"model.channels": [8, 8], "model.kernel_size": 5}),
        ((21, 250), {"model.antialias": True}),
    ],
)
@torch.no_grad()
def test_tiles_give_what_the_whole_image_gives(monkeypatch, shape, changes):
    monkeypatch.setattr(tiles, "TILE_VALUES", 10 * 24**2)
    network = randomise(build_model("segment", {"model.channels": [8] * 4, **changes})).double().eval()
    scene = Scaled(ImageData("", np.random.default_rng(0).integers(0, 256, (3, *shape), np.uint8)), network.spec)
    stitched = torch.full((1, 10, *shape), torch.nan, dtype=torch.float64)
    pieces = list(tiles.run_tiles(network, scene))
    for rows, cols, outputs in pieces:
        stitched[..., rows, cols] = torch.as_tensor(outputs)
    assert len(pieces) > 3
    torch.testing.assert_close(stitched, network(torch.from_numpy(scene.window())[None].double()), rtol=0, atol=1e-10)


@pytest.mark.parametrize("width", [41, 9000])
@pytest.mark.parametrize("angle", [0, np.pi / 2, 0.6])
def test_a_crops_mask_moves_with_its_image(width, angle):
    mask = np.kron(np.random.default_rng(0).integers(0, 2, (5, 1500)), np.ones((6, 6)))[:, :width].astype(np.uint8)
    spec = task_for("segment", {"data.channels": 1}).spec
    scenes = Scenes(spec)
    scenes.append(Scaled(ImageData("", mask[None] * np.uint8(255)), spec), mask)
    for side in (16, 40):
        transforms = Transforms(np.array([angle]), np.array([True]), np.ones(1), np.array([[0.4, 0.7, np.nan]]))
        (image,), (classes,) = crops.cut([scenes[0]], transforms, side, "reflection", torch.device("cpu"))
        assert 0.2 < classes.float().mean() < 0.8
        assert (image[0] - classes).abs().mean() < (0.1 if angle == 0.6 else 1e-05)


def test_dice_and_iou_are_pooled_and_leave_out_background_and_ignored_pixels():
    task = task_for("segment")
    task.spec = replace(task.spec, classes=("background", "a", "b", "absent"))
    truth = torch.tensor([[[0, 1, 1, 1, 2, 255]]])
    predicted = torch.tensor([[[1, 1, 1, 0, 2, 2]]])
    metrics = task.metrics(task.records(torch.eye(4)[predicted].movedim(-1, 1), truth).numpy())
    assert metrics["dice_by_class"] == pytest.approx({"background": 0, "a": 200 / 3, "b": 100})
    assert (metrics["dice"], metrics["iou"]) == pytest.approx((250 / 3, 75))


def test_a_folder_with_masks_is_recognised_learned_and_scored_again(filtra, segment_run):
    trained = json.loads((segment_run / "result.json").read_text())
    assert trained["preset"] == "segment"
    assert trained["dice"] > 90
    result = filtra("eval", segment_run, "--plots", "p", "--by-angle", "--angles", 8, "--confusion", "--json").json
    assert (result["dice"], result["iou"]) == (trained["dice"], trained["iou"])
    scores = [row["dice"] for row in result["by_angle"]]
    assert scores[::2] == pytest.approx([trained["dice"]] * 4)
    assert min(scores) > 80
    assert {path.name for path in Path("p").iterdir()} == {".filtra", "by-angle.png", "confusion.png", "masks.png"}
    assert "Passed" in filtra("check-equivariance", segment_run, "--size", "19x30").out
    filtra("visualize-filters", segment_run, "--out", "filters.png")


def test_predict_writes_masks_like_the_training_ones(filtra, segment_run, pairs):
    image, mask = blobs(np.random.default_rng(9), (37, 50))
    Path("new/deep").mkdir(parents=True)
    Image.fromarray(image).save("new/a.png")
    Image.fromarray(np.rot90(image)).save("new/a.bmp")
    place = [(33550, "d", 3, (10.0, 10.0, 0.0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)), (34737, "s", 0, "UTM 32N|")]
    tifffile.imwrite("new/deep/map.tif", image, extratags=place)
    for _ in range(2):  # its own files may be written again, and are no input
        results = filtra("predict", segment_run, "new", "--out", "new/out", "--overlays", "--json").json
        assert [item["mask"] for item in results] == ["new/out/a.png", "new/out/a-2.png", "new/out/deep/map.tif"]
    rotated, upright, mapped = (np.array(Image.open(item["mask"])) for item in results)
    assert np.array_equal(np.rot90(upright), rotated)
    assert np.array_equal(mapped, upright)
    assert (upright == mask * 255).mean() > 0.95
    assert Image.open(results[1]["overlay"]).size == (50, 37)
    with tifffile.TiffFile(results[2]["mask"]) as file:
        assert [file.pages[0].tags[tag[0]].value for tag in place] == [tag[3] for tag in place]


def test_predict_overwrites_nobodys_masks(filtra, segment_run, pairs, class_run):
    data = shutil.copytree(pairs, Path("data"))
    before = {path: path.read_bytes() for path in data.rglob("*.png")}
    for out, cause in [("data/masks", "no record of writing it"), ("data/images", "one of the images to predict")]:
        assert cause in filtra("predict", segment_run, "data/images", "--out", out, status=2).err
    assert before == {path: path.read_bytes() for path in data.rglob("*.png")}
    assert len(filtra("predict", segment_run, "data", "--out", "out", "--json").json) == 20
    assert "--out DIR" in filtra("predict", segment_run, "data", status=2).err
    assert "masks and objects" in filtra("predict", class_run, "data", "--out", "out", status=2).err


@pytest.mark.parametrize("writer", [onnx_format, pt2_format, safetensors_format])
def test_exports_take_any_multiple_of_the_stride_or_one_given_size(filtra, segment_run, writer):
    name = "m." + writer.__name__.split(".")[-1].removesuffix("_format")
    network = load_model(segment_run)
    for flags, shape in (([], (28, 60)), (["--size", "21x30"], (21, 30))):
        filtra("export", segment_run, "--out", name, *flags)
        x = torch.rand(3, 1, *shape)
        assert relative_error(writer.load(Path(name))(x), network(x)) < 1e-4


def test_requests_that_cannot_segment(filtra, pairs, images):
    assert "images/ and masks/" in filtra("train", "--data", images, "--task", "segment", status=2).err
    assert "--preset segment" in filtra("train", "--preset", "quickstart", "--task", "segment", status=2).err
    assert "--task segment" in filtra("inspect", pairs, "--task", "classify").err
    assert filtra("inspect", pairs, "--preset", "images", "--out", "sheet.png", "--json").json["task"] == "segment"


def test_an_overlay_drawn_in_strips_has_no_seams(monkeypatch):
    image, mask = blobs(np.random.default_rng(0), (41, 30), 12)
    scaled = Scaled(ImageData("", image[None]), task_for("segment", {"data.channels": 1}).spec)
    monkeypatch.setattr(overlays, "_MAX_SIDE", 25)

    def drawn():
        rgb = overlays.backdrop(scaled.window, mask.shape, scaled.spec)
        return overlays.overlay(rgb, mask[overlays.thinned(mask.shape)], scaled.spec)

    whole = drawn()
    monkeypatch.setattr(overlays, "_STRIP_ROWS", 4)
    assert whole.shape == (21, 15, 3)
    assert np.array_equal(whole, drawn())


def test_a_focused_crop_holds_a_rare_class():
    mask = np.zeros((300, 400), np.uint8)
    spec = task_for("segment", {"data.channels": 1}).spec
    mask[200:208, 40:48] = 1
    scenes = Scenes(spec)
    scenes.append(Scaled(ImageData("", mask[None]), spec), mask)
    for spot, held in ((0.5, True), (np.nan, False)):
        transforms = Transforms(np.zeros(1), np.array([False]), np.ones(1), np.array([[0.1, 0.9, spot]]))
        assert crops.cut([scenes[0]], transforms, 24, "zeros", torch.device("cpu"))[1].any() == held
