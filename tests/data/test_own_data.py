import json
import shutil
import tracemalloc
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import TINY, arrow, dataset, write_class_folders
from PIL import Image

from filtra_cli import limits
from filtra_cli.config.datasets import DataSpec, eight_bit
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.pixels import fitting
from filtra_cli.errors import InputError
from filtra_cli.io.images import read
from filtra_cli.runs.resolve import resolve

RGB = arrow(0, np.random.default_rng(0)) // 32 * 32
GREY = RGB[..., 0]


def load(path, **overrides):
    return dataset("images", {"data.path": path, **overrides})


def tensor(path, channels=3, size=16):
    """As a run that was trained on 8-bit images sees a file."""
    return fitting.fit(read(Path(path)), DataSpec(channels, size, (), (), (), None, eight_bit(channels)))


def turned_by_exif(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(RGB)).save(path, exif=exif)


@pytest.mark.parametrize(
    ("name", "save", "clean"),
    [
        ("palette.png", lambda path: Image.fromarray(RGB).quantize().save(path), RGB),
        ("alpha.png", lambda path: Image.fromarray(RGB).convert("RGBA").save(path), RGB),
        ("cmyk.tif", lambda path: Image.fromarray(RGB).convert("CMYK").save(path), RGB),
        ("exif.png", turned_by_exif, RGB),
        ("exif.tiff", turned_by_exif, RGB),
        ("Wrong [é] name.JPG", lambda path: Image.fromarray(RGB).save(path, "PNG"), RGB),
        ("16-bit.png", lambda path: Image.fromarray(GREY.astype(np.uint16) * 257).save(path), GREY),
        ("big-endian.tif", lambda path: Image.fromarray((GREY.astype(np.uint16) * 257).astype(">u2")).save(path), GREY),
        ("float.tif", lambda path: Image.fromarray(GREY / np.float32(255)).save(path), GREY),
        ("grey-alpha.png", lambda path: Image.fromarray(GREY).convert("LA").save(path), GREY),
        ("grey-as-rgb.bmp", lambda path: Image.fromarray(GREY).convert("RGB").save(path), GREY),
    ],
)
@pytest.mark.parametrize("channels", [1, 3])
def test_a_image_however_it_was_saved(name, save, clean, channels):
    save(name)
    Image.fromarray(clean).save("clean.png")
    assert np.array_equal(tensor(name, channels), tensor("clean.png", channels))


def test_sixteen_bits_are_kept_and_hidden_colour_is_not():
    Image.fromarray(np.arange(256, dtype=np.uint16).reshape(16, 16)).save("dim.png")
    assert read(Path("dim.png")).values.flatten().tolist() == list(range(256))
    Image.fromarray(np.dstack([RGB, 0 * GREY])).save("clear.png")
    assert (tensor("clear.png") == 65535).all()


@pytest.mark.parametrize("shape", [(20, 31), (9, 8), (50, 50), (1, 90)])
def test_fitting_commutes_with_quarter_turns(shape):
    image = torch.rand(3, *shape).numpy()
    upright, turned = (fitting.letterbox(x, 16) for x in (image, np.rot90(image, 1, (1, 2))))
    assert upright.any()
    assert np.abs(np.rot90(upright, 1, (1, 2)) - turned).max() <= 1 / 65535


def test_training_and_prediction_see_the_same_tensor(tmp_path):
    write_class_folders(tmp_path, count=4)
    for number, path in enumerate(tmp_path.glob("*/*.png")):
        Image.open(path).resize((12 + number, 20)).save(path)
    data = load(tmp_path)
    inputs = Inputs([tmp_path / key for key in data.assignment["train"]], resolve("images").data, data.spec)
    predicted = [row for _, row in inputs.fitted()]
    assert np.array_equal(data.train.images[data.train.positions], predicted)


def test_an_unsplit_folder_gets_a_seeded_stratified_split(images):
    data = load(images)
    assert (data.spec.classes, data.spec.channels, data.spec.size) == (("=réd", "blue", "green [bold]"), 3, 16)
    assert [set(Counter(split.labels).values()) for split in (data.train, data.val, data.test)] == [{17, 18}, {1}, {2}]
    assert len({key for keys in data.assignment.values() for key in keys}) == 60
    assert load(images).assignment == data.assignment != load(images, **{"data.split_seed": 1}).assignment
    assert set(load(images, **{"data.limit": 3}).train.labels) == {0, 1, 2}


def test_split_folders_litter_and_a_missing_class(tmp_path):
    root = tmp_path / "wrapper" / "set"
    write_class_folders(root / "Train", ("a", "b", "é"), 4)
    write_class_folders(root / "VALIDATION", ("a", "b"), 1, seed=1)
    write_class_folders(root / "test", (unicodedata.normalize("NFD", "é"),), 2, seed=2)
    for litter in ("Train/.ipynb_checkpoints", "__MACOSX/Train", "Train/a/.hidden"):
        write_class_folders(root / litter, ("x",), 1)
    for name in ("Train/a/._0.png", "Train/a/Thumbs.db", "Train/a/notes.txt", "README.md"):
        (root / name).write_text("no image")
    (root / "Train/a/0.png").rename(root / "Train/a/no extension")
    shutil.copy(root / "Train/b/0.png", root / "Train/preview.png")
    (root / "Train/a/loop").symlink_to(root / "Train")
    data = load(tmp_path)
    assert data.spec.classes == ("a", "b", "é")
    assert (len(data.train), data.val.labels.tolist(), data.test.labels.tolist()) == (12, [0, 1], [2, 2])


def test_a_class_may_be_called_train(tmp_path):
    assert load(write_class_folders(tmp_path, ("car", "train"), 5)).spec.classes == ("car", "train")


@pytest.mark.parametrize("keep", [0, 60])
def test_a_corrupt_file_is_named_before_training(filtra, images, tmp_path, keep):
    broken = shutil.copytree(images, tmp_path / "data") / "green [bold]" / "7.png"
    broken.write_bytes(broken.read_bytes()[:keep])
    assert str(broken) in filtra("train", "--data", "data", "--out", "run", status=2).err
    assert not Path("run").exists()


def test_too_many_pixels(monkeypatch):
    monkeypatch.setattr(limits, "MAX_IMAGE_PIXELS", 100)
    Image.fromarray(RGB).save("large.png")
    with pytest.raises(InputError, match="limit of 100 pixels"):
        tensor("large.png")


def test_images_without_classes_need_the_direction_task(filtra, images):
    assert "--task direction" in filtra("train", "--data", images / "blue", status=2).err
    result = filtra("train", "--data", images / "blue", "--task", "direction", *TINY, "--epochs", 1, "--json").json
    assert result["samples"] == 4


IMAGES = np.random.default_rng(0).integers(0, 256, (30, 12, 12, 5), np.uint8)
LABELS = np.array([3, 10, 7] * 10)


@pytest.mark.parametrize(
    "arrays",
    [
        {"x_train": IMAGES, "y_train": LABELS, "x_test": IMAGES[:6], "y_test": LABELS[:6]},
        {
            "train_images": IMAGES,
            "train_labels": LABELS[:, None],
            "test_images": IMAGES[:6],
            "test_labels": LABELS[:6, None],
        },
        {"X_train": IMAGES / 255, "y_train": LABELS * 1.0, "X_test": IMAGES[:6] / 255, "y_test": LABELS[:6]},
        {
            "x_train": np.moveaxis(IMAGES, 3, 1),
            "y_train": LABELS,
            "x_val": np.moveaxis(IMAGES[:6], 3, 1),
            "y_val": LABELS[:6],
        },
        {
            "x_train": IMAGES.astype(">i4"),
            "y_train": LABELS,
            "x_test": np.asfortranarray(IMAGES[:6]),
            "y_test": LABELS[:6],
        },
    ],
)
def test_npz_layouts(arrays):
    np.savez("data.npz", **arrays)
    data = load("data.npz")
    assert (data.spec.classes, data.spec.channels, data.test.labels.tolist()) == (("3", "7", "10"), 5, [0, 2, 1] * 2)
    expected = torch.from_numpy(IMAGES[:6]).movedim(3, 1) / 255
    assert torch.equal(fitting.to_unit(data.test.images[np.arange(6)]), expected)


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"x": IMAGES, "y": np.ones((30, 14))}, "--task multilabel"),
        ({"x": IMAGES, "y": LABELS[:-1]}, "29 labels"),
        ({"x": IMAGES, "y": LABELS / 4}, "whole numbers"),
        ({"x": IMAGES, "y": LABELS.astype(object)}, "Python objects"),
        ({"x": IMAGES, "y": 0 * LABELS}, "only one class"),
        ({"x": IMAGES * np.nan, "y": LABELS}, "missing: NaN"),
        ({"x": IMAGES[:3], "y": LABELS[:3]}, "too few"),
        ({"x": IMAGES[:, 0, 0], "y": LABELS}, "expected numbers shaped"),
        ({"pictures": IMAGES, "names": np.arange(4)}, "expected x_train"),
    ],
)
def test_bad_npz_files(arrays, words):
    np.savez("data.npz", **arrays)
    with pytest.raises(InputError, match=words):
        load("data.npz")


def test_loaded_images_are_not_held_in_memory():
    np.savez_compressed(
        "data.npz",
        x=np.ones((1500, 64, 64, 3), np.uint16) * np.arange(1500, dtype=np.uint16)[:, None, None, None],
        y=np.arange(1500) % 2,
    )
    tracemalloc.start()
    data = load("data.npz")
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert len(data.train) == 1050
    assert held < 1500 * 64 * 64 * 3 / 10


def test_the_stored_split_outlives_changes_to_the_folder(filtra, images, tmp_path):
    data = shutil.copytree(images, tmp_path / "data")
    trained = filtra("train", "--data", data, "--out", "run", *TINY, "--epochs", 1, "--json").json
    shutil.copy(data / "blue/0.png", data / "blue/00 new.png")
    moved = data.rename(tmp_path / "moved")
    assert "--data" in filtra("eval", "run", status=2).err
    again = filtra("eval", "run", "--data", moved, "--json").json
    assert (again["samples"], again["loss"]) == (12, trained["loss"])
    held_out = json.loads(Path("run/split.json").read_text())["test"][0]
    (moved / held_out).unlink()
    assert held_out in filtra("eval", "run", "--data", moved, status=2).err


@pytest.mark.parametrize("ending", ["avif", "webp", "jp2", "gif", "ppm"])
def test_every_listed_format_opens(ending):
    Image.fromarray(RGB).save(f"picture.{ending}")
    assert np.abs(tensor(f"picture.{ending}").transpose(1, 2, 0) / 257 - RGB).mean() < 20
