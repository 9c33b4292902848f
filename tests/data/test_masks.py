"""Masks as people save and name them."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import dataset
from PIL import Image

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.masks.values import read_mask
from filtra_cli.data.masks.writing import write_mask
from filtra_cli.errors import InputError

COLOURS = np.array([[0, 0, 0], [200, 0, 0], [128, 128, 128], [0, 90, 255]], np.uint8)


def truth(number, classes=2):
    """Three squares, on places and of classes that vary with the number."""
    mask = np.zeros((24, 32), np.uint8)
    for n in range(3):
        mask[8 * (n % 2) + 8 * (number % 2) :][:8, 8 * n : 8 * n + 8] = 1 + (number + 2 * n // 3) % (classes - 1)
    return mask


def instances(number):
    mask = np.zeros((24, 32), np.uint16)
    for n in range(3 + number):
        mask[6 * (n // 5) :][:4, 6 * (n % 5) : 6 * (n % 5) + 4] = n + 1
    return mask


def png(path, array, palette=None):
    image = Image.fromarray(array)
    if palette is not None:
        image.putpalette(palette.tobytes())
    image.save(path, "PNG")


def write(save, image="images/{}.png", mask="masks/{}.png", count=8):
    for number in range(count):
        paths = [Path("data", form.format(number, split="train" if number < 6 else "val")) for form in (image, mask)]
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        png(paths[0], np.random.default_rng(number).integers(0, 256, (24, 32), np.uint8))
        save(paths[1], number)


def load(**overrides):
    """The data, and each image's classes by its number."""
    data = dataset("segment", {"data.path": "data"} | {f"data.{key}": value for key, value in overrides.items()})
    found = {
        int(next(filter(str.isdigit, Path(key).name))): getattr(data, split).scenes[row].classes()
        for split, keys in data.assignment.items()
        for row, key in enumerate(keys)
    }
    return data, np.stack([found[number] for number in sorted(found)])


def expected(make, *arguments):
    return np.stack([make(number, *arguments) for number in range(8)])


@pytest.mark.parametrize(
    "save",
    [
        lambda path, n: png(path, truth(n)),
        lambda path, n: png(path, truth(n) * 255),
        lambda path, n: png(path, truth(n) * (255 if n % 2 else 1)),
        lambda path, n: png(path, truth(n) > 0),
        lambda path, n: png(path, truth(n).astype(np.uint16) * 65535),
        lambda path, n: png(path, np.dstack([truth(n) * 255] * 3)),
        lambda path, n: png(path, np.dstack([truth(n) * 0 + 255] * 3 + [truth(n) * 255])),
        lambda path, n: png(path, 1 - truth(n), np.array([[255] * 3, [0] * 3], np.uint8)),
        lambda path, n: tifffile.imwrite(path, truth(n).astype(np.float32), extratags=[(42113, "s", 0, "0")]),
        lambda path, n: png(
            path, np.abs(truth(n) * 255 - np.random.default_rng(n).integers(0, 20, (24, 32))).astype("u1")
        ),
    ],
)
def test_two_classes_however_they_were_saved(save):
    write(save)
    data, found = load()
    assert data.spec.classes == ("background", "foreground") and np.array_equal(found, expected(truth))


@pytest.mark.parametrize(
    ("save", "names", "order"),
    [
        (lambda path, n: png(path, truth(n, 4)), "1 2 3", [0, 1, 2, 3]),
        (lambda path, n: png(path, truth(n, 4) * 85), "85 170 255", [0, 1, 2, 3]),
        (lambda path, n: png(path, truth(n, 4), COLOURS), "1 2 3", [0, 1, 2, 3]),
        (lambda path, n: png(path, COLOURS[truth(n, 4)]), "#005aff #808080 #c80000", [0, 3, 2, 1]),
        (
            lambda path, n: png(path, (truth(n, 4) + n) % 4, np.roll(COLOURS, n, 0)),
            "#005aff #808080 #c80000",
            [0, 3, 2, 1],
        ),
    ],
)
def test_several_classes_are_read_and_written_alike(save, names, order):
    write(save)
    data, found = load()
    assert data.spec.classes == ("background", *names.split())
    assert np.array_equal(found, np.array(order)[expected(truth, 4)])
    for path in map(Path, ("out.png", "out.tif")):
        write_mask(path, found[0], data.spec.masks)
        assert np.array_equal(read_mask(path, DataConfig()).classes(data.spec.masks), found[0])
        assert np.array_equal(Image.open(path).convert("RGB"), Image.open("data/masks/0.png").convert("RGB"))


@pytest.mark.parametrize(
    ("dtype", "mark", "ignore"), [("u1", 255, None), ("u1", 7, "7"), ("i2", -1, None), ("f4", np.nan, None)]
)
def test_an_ignored_value(dtype, mark, ignore):
    write(
        lambda path, n: tifffile.imwrite(path, np.where(np.arange(32) < 2, mark, truth(n).astype(dtype)).astype(dtype))
    )
    data, found = load(ignore=ignore)
    assert len(data.spec.classes) == 2 and (found[..., :2] == 255).all()
    assert np.array_equal(found[..., 2:], expected(truth)[..., 2:])
    if mark == 255:
        assert "255 is ignored" in " ".join(data.notices) and len(load(ignore="none")[0].spec.classes) == 3


@pytest.mark.parametrize("across_images", [False, True])
def test_instances_become_foreground_with_a_notice(across_images):
    write(lambda path, n: png(path, instances(n) + (instances(n) > 0) * np.uint16(1000 * n * across_images)))
    data, found = load()
    assert np.array_equal(found, expected(instances) > 0) and "instances" in " ".join(data.notices)
    assert len(load(masks="classes")[0].spec.classes) > 10


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("Images/{}.jpg", "Labels/{}_mask.png"),
        ("set/imgs/{}_sat.png", "set/masks/{}-GT.tif"),
        ("images/image_{}.png", "masks/mask_{}.png"),
        ("{split}/images/{}.png", "{split}/masks/{}.png"),
        ("images/{split}/a/{}.png", "labels/{split}/a/{}_seg.png"),
        ("{split}_images/{}.png", "{split}_masks/{}.png"),
    ],
)
def test_layouts_are_recognised_and_paired(filtra, image, mask):
    write(lambda path, n: png(path, truth(n)), image, mask)
    data, found = load()
    assert np.array_equal(found, expected(truth)) and filtra("inspect", "data", "--json").json["task"] == "segment"
    assert "split" not in image or all("val" in key for key in data.assignment["test"])


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda: Path("data/masks/3.png").unlink(), "no mask: .*images/3.png"),
        (lambda: png("data/masks/3.png", truth(3).T), "masks/3.png is 32x24 pixels, but its image .* is 24x32"),
        (lambda: png("data/masks/3.tif", truth(3)), "several masks"),
        (lambda: write(lambda path, n: png(path, 0 * truth(n))), "nothing but background"),
    ],
)
def test_bad_masks_are_named_before_training(damage, words):
    write(lambda path, n: png(path, truth(n)))
    damage()
    with pytest.raises(InputError, match=words):
        load()
