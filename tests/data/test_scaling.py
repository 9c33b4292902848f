"""From a file's numbers to the network's input."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from helpers import ROOT, TINY, dataset, same_weights, spotted, write_spotted
from PIL import Image
from safetensors import safe_open

from filtra_cli import load_model
from filtra_cli.data.pixels import fitting
from filtra_cli.data.pixels.moments import moments_of, pooled
from filtra_cli.io.images import ReadOptions, read

pytestmark = pytest.mark.filterwarnings("ignore:overflow")
LABELS = np.arange(40) % 2


def load(path, **overrides):
    return dataset("images", {"data.path": path, **overrides})


def normalised(data):
    images = fitting.to_unit(data.train.images[data.train.positions]).numpy()
    return (images - np.array(data.spec.mean)[:, None, None]) / np.array(data.spec.std)[:, None, None]


def as_tiff(path, image, **options):
    tifffile.imwrite(path, image, photometric="minisblack", planarconfig="contig", **options)


@pytest.mark.parametrize(("scale", "offset"), [((7e4, 1), 0), (1e-12, 0), (1e-3, 1e6), (30, -40), ((1, 1e-4), 0)])
def test_each_band_keeps_its_precision_whatever_its_units(scale, offset):
    np.savez("plain.npz", x=spotted(), y=LABELS)
    np.savez("units.npz", x=spotted() * scale + offset, y=LABELS)
    np.testing.assert_allclose(normalised(load("units.npz")), normalised(load("plain.npz")), atol=1e-4)


@pytest.mark.parametrize(
    ("dtype", "mark", "declared"),
    [
        *[("f4", mark, False) for mark in (np.nan, -np.inf, -9999, np.finfo("f4").min, 9.96921e36, -32768)],
        *[("i2", -32768, False), ("i1", -128, False), ("f8", np.finfo("f8").min, False)],
        *[("u2", 65535, True), ("u1", 0, True), ("f4", -0.1, True)],
    ],
)
def test_missing_values_set_no_scale(filtra, dtype, mark, declared):
    x = np.rint(spotted() * 100).astype(dtype)
    ends = [x[:, 1:].min((0, 1, 2)).tolist(), x[:, 1:].max((0, 1, 2)).tolist()]
    x[:, 0] = mark
    tags = [(42113, "s", 0, str(mark), True)] * declared
    write_spotted("data", x, lambda path, image: as_tiff(path, image, extratags=tags), "tif")
    facts = filtra("inspect", "data", "--json").json
    assert [facts["minimum"], facts["maximum"]] == ends
    assert facts["scaling"]["high"] == [255, 255]
    assert any("missing values" in notice for notice in facts["notices"])
    assert np.abs(normalised(load("data"))).max() < 8


def test_a_hot_pixel_is_clipped_with_a_notice():
    x = spotted()
    x[::5, 0, 0] = 1e12
    np.savez("data.npz", x=x, y=LABELS)
    data = load("data.npz")
    assert max(data.spec.scaling.high) < 300
    assert any("clipped" in notice for notice in data.warnings)


def test_the_scale_comes_from_the_training_images_alone():
    x_train, x_test = np.split(spotted(80), 2)
    np.savez("data.npz", x_train=x_train - 1, y_train=LABELS, x_test=x_test * 5, y_test=LABELS)
    assert max(load("data.npz").spec.scaling.high) < 0


@pytest.mark.parametrize("top", [250, 4000])
def test_the_same_numbers_train_and_predict_alike_in_any_container(filtra, top):
    x = np.rint(spotted() * top).astype(np.uint8 if top < 256 else np.uint16)
    write_spotted("tif", x, as_tiff, "tif")
    write_spotted("npy", x.astype(np.float64))
    write_spotted("fits", np.moveaxis(x, 3, 1).astype(np.int32), fits.writeto, "fits")
    np.savez("x.npz", x=np.concatenate([x[::2], x[1::2]]).astype(np.uint16), y=["plain"] * 20 + ["spot"] * 20)
    sources = ["tif", "npy", "fits", "x.npz"]
    for number, source in enumerate(sources):
        assert filtra("train", "--data", source, *TINY, "--epochs", 8, "--out", number, "--json").json["accuracy"] > 90
        assert same_weights("0/last.pt", f"{number}/last.pt")
    answers = [[item["probability"] for item in filtra("predict", 0, source, "--json").json] for source in sources]
    assert answers[1:] == answers[:1] * 3
    assert len({filtra("eval", 0, "--data", source, "--json").json["loss"] for source in sources[1:]}) == 1
    assert "Left 28 image(s) out of the score" in filtra("eval", 0, "--data", "npy").err


def test_bands_are_picked_and_the_run_remembers(filtra):
    write_spotted("data", spotted(bands=4))
    assert filtra("train", "--data", "data", "--bands", "4,1", *TINY, "--epochs", 8, "--json").json["accuracy"] > 90
    assert load_model("runs/images").spec.channels == 2
    assert {item["label"] for item in filtra("predict", "runs/images", "data/spot", "--json").json} == {"spot"}
    assert "no band 5" in filtra("inspect", "data", "--bands", 5, status=2).err
    np.save("data/spot/odd.npy", spotted()[0])
    assert "odd.npy has 2 band" in filtra("train", "--data", "data", status=2).err


def test_ordinary_images_of_another_depth_still_serve(filtra):
    x = np.rint(spotted(bands=1)[..., 0] * 250).astype(np.uint8)
    write_spotted("eight", x, lambda path, image: Image.fromarray(image).save(path), "png")
    write_spotted("unit", x / 255)
    filtra("train", "--data", "unit", *TINY, "--max-steps", 2, "--out", "run")
    unit, eight = (filtra("predict", "run", folder, "--json") for folder in ("unit", "eight"))
    assert [item["probability"] for item in eight.json] == pytest.approx([item["probability"] for item in unit.json])
    assert "another bit depth" in eight.err
    assert not unit.err
    np.save("wrong.npy", x[0] * -50.0)
    assert "far outside" in filtra("predict", "run", "wrong.npy", status=2).err
    expected = normalised(load("eight"))
    Image.fromarray(x[0].astype(np.uint16) * 257).save("eight/plain/000.png")
    Image.fromarray(x[1].astype(np.uint16) * 257).save("eight/spot/001.png")
    np.testing.assert_allclose(normalised(load("eight")), expected, atol=1e-5)


def test_an_export_carries_the_scaling_and_the_docs_show_its_use(filtra):
    x = spotted(bands=3) * [7e4, 1, -3]
    x[:, 0, :3] = [[np.nan], [-9999], [np.inf]]
    write_spotted("data", x)
    filtra("train", "--data", "data", "--bands", "3,1", *TINY, "--max-steps", 1, "--out", "run")
    filtra("export", "run", "--out", "m.safetensors")
    with safe_open("m.safetensors", "pt") as file:
        names = {"metadata": file.metadata(), "values": np.moveaxis(x[:1], 3, 1)}
    exec(re.search(r"```py\n(.*?)```", (ROOT / "docs/export.md").read_text("utf-8"), re.S)[1], names)
    network = load_model("run")
    expected = fitting.fit(read(Path("data/plain/000.npy"), ReadOptions((3, 1))), network.spec)
    assert np.array_equal(names["images"][0], expected)


def test_fine_tuning_keeps_the_meaning_of_the_numbers(filtra):
    for name, x in {"old": spotted() * 30 - 40, "wider": spotted() * 40 - 42, "other": spotted() * 1e6}.items():
        write_spotted(name, x)
    filtra("train", "--data", "old", *TINY, "--max-steps", 1, "--out", "parent")
    filtra("train", "--init", "parent", "--data", "wider", "--max-steps", 1, "--out", "child")
    image, networks = read(Path("old/plain/000.npy")), [load_model("parent"), load_model("child")]
    inputs = [network.preprocess(fitting.to_unit(fitting.fit(image, network.spec)[None])) for network in networks]
    torch.testing.assert_close(*inputs, atol=0.02, rtol=0)
    assert "other units" in filtra("train", "--init", "parent", "--data", "other", "--max-steps", 1).err


def test_moments_gathered_in_parts_are_those_of_the_whole():
    images = np.random.default_rng(0).normal([[[1e6]], [[0]]], [[[1e-2]], [[3]]], (9, 2, 4, 5))
    found = pooled((len(part), moments_of(part.copy())) for part in np.split(images, [1, 6]))
    np.testing.assert_allclose(found, [images.mean((0, 2, 3)), images.var((0, 2, 3))], rtol=1e-6)
