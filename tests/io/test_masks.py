"""Masks as people save and name them."""

import contextlib
from pathlib import Path

import helpers
import numpy as np
import pytest
import tifffile
from helpers import dataset, no_data, on_map
from mask_examples import COLOURS, expected, instances, load, png, truth, write
from PIL import Image

from filtra_cli.config.schema import DataConfig
from filtra_cli.errors import InputError
from filtra_cli.io.images import ReadOptions
from filtra_cli.io.masks.aligning import aligned_mask
from filtra_cli.io.masks.canvas import Canvas
from filtra_cli.io.masks.writing import OutputLayout, write_mask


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
    data, classes = load()
    assert data.spec.classes == ("background", "foreground")
    assert np.array_equal(classes, expected(truth))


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
    data, classes = load()
    assert data.spec.classes == ("background", *names.split())
    assert np.array_equal(classes, np.array(order)[expected(truth, 4)])
    canvas = Canvas(1, classes.shape[1:], np.uint8, False)
    canvas.window()[:] = classes[0]
    for path in map(Path, ("out.png", "out.tif")):
        write_mask(path, [canvas], data.spec.masks, OutputLayout(), gaps=False)
        assert np.array_equal(
            aligned_mask([path], Path("data/images/0.png"), ReadOptions(), DataConfig(), None).classes(data.spec.masks),
            classes[0],
        )
        assert np.array_equal(Image.open(path).convert("RGB"), Image.open("data/masks/0.png").convert("RGB"))


@pytest.mark.parametrize(
    ("dtype", "ignored_value", "ignore"), [("u1", 255, None), ("u1", 7, "7"), ("i2", -1, None), ("f4", np.nan, None)]
)
def test_an_ignored_value(dtype, ignored_value, ignore):
    write(
        lambda path, n: tifffile.imwrite(
            path, np.where(np.arange(32) < 2, ignored_value, truth(n).astype(dtype)).astype(dtype)
        )
    )
    data, classes = load(ignore=ignore)
    assert len(data.spec.classes) == 2
    assert (classes[..., :2] == 255).all()
    assert np.array_equal(classes[..., 2:], expected(truth)[..., 2:])
    if ignored_value == 255:
        assert "255 is ignored" in " ".join(data.warnings)
        assert len(load(ignore="none")[0].spec.classes) == 3


@pytest.mark.parametrize("across_images", [False, True])
def test_instances_become_foreground_with_a_warning(across_images):
    write(lambda path, n: png(path, instances(n) + (instances(n) > 0) * np.uint16(1000 * n * across_images)))
    data, classes = load()
    assert np.array_equal(classes, expected(instances) > 0)
    assert "instances" in " ".join(data.warnings)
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
    data, classes = load()
    assert np.array_equal(classes, expected(truth))
    assert filtra("inspect", "data", "--json").json["task"] == "segment"
    if "split" in image:
        assert all("val" in key for key in data.assignment["test"])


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


def inverted_palette(path, n):
    png(path, truth(n) * 255, np.arange(255, -1, -1, dtype=np.uint8).repeat(3))


def one_bit_palette(path, n):
    tifffile.imwrite(path, truth(n) > 0, photometric="minisblack", extratags=[(320, "H", 6, (0, 65535, 0, 0, 0, 0))])
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["PhotometricInterpretation"].overwrite(3)


@pytest.mark.parametrize(
    ("save", "settings"),
    [
        (
            lambda path, n: tifffile.imwrite(path, truth(n) * 255, photometric="miniswhite"),
            {},
        ),  # ImageJ's inverting table
        (inverted_palette, {}),
        (one_bit_palette, {}),
        (lambda path, n: png(path, 255 - truth(n) * 255), {"background": "255"}),
    ],
)
def test_a_mask_means_its_stored_numbers(save, settings):
    write(save)
    data, classes = load(**settings)
    assert data.spec.classes[0] == "background"
    assert np.array_equal(classes, expected(truth))


def framed(number, classes=2):
    return np.pad(truth(number, classes)[1:-1, 1:-1], 1)


@pytest.mark.parametrize("colours", [np.array([2, 1], np.uint8), np.array([[255, 255, 255], [200, 0, 0]], np.uint8)])
def test_without_a_zero_what_surrounds_the_rest_is_the_background(colours):
    write(lambda path, n: png(path, colours[framed(n)]))
    data, classes = load()
    assert np.array_equal(classes, expected(framed))
    assert "data.background" in " ".join(data.warnings)
    assert "background" not in load(background="none")[0].spec.classes


def test_black_objects_on_white_stop_until_the_background_is_named():
    write(lambda path, n: png(path, 255 - framed(n) * 255))
    with pytest.raises(InputError, match=r"data\.background=255"):
        load()
    assert np.array_equal(load(background="255")[1], expected(framed))
    assert np.array_equal(load(background="0")[1], 1 - expected(framed))


@pytest.mark.parametrize(
    "save",
    [
        lambda path, x: tifffile.imwrite(path, x[1:] * 255, imagej=True, metadata={"axes": "CYX"}),
        lambda path, x: tifffile.imwrite(path, x[1:] * 255, imagej=True, metadata={"axes": "ZYX"}),
        lambda path, x: tifffile.imwrite(path, np.moveaxis(x, 0, -1).astype("f4"), photometric="minisblack"),
    ],
)
def test_a_channel_or_page_for_each_class(save):
    write(lambda path, n: save(path, (framed(n, 3) == np.arange(3)[:, None, None]).astype(np.uint8)))
    data, classes = load()
    assert data.spec.classes[0] == "background"
    assert np.array_equal(classes, expected(framed, 3))


def resized(path, values):
    Image.fromarray(values).resize((80, 57), Image.BILINEAR).resize((32, 24), Image.BILINEAR).save(path, "PNG")


@pytest.mark.parametrize(
    "save",
    [
        lambda path, n: Image.fromarray(truth(n, 3) * 127).rotate(0, translate=(3, 3)).save(path, "JPEG", quality=75),
        lambda path, n: (
            Image.fromarray(COLOURS[[0, 3, 1]][truth(n, 3)]).rotate(0, translate=(3, 3)).save(path, "JPEG", quality=90)
        ),
        lambda path, n: resized(path, np.array(Image.fromarray(truth(n, 3) * 127).rotate(0, translate=(3, 3)))),
    ],
)
def test_blurred_classes_are_found_again(save):
    write(save)
    data, classes = load()
    moved = np.roll(expected(truth, 3), (3, 3), (1, 2)) * (np.arange(24)[:, None] > 2)
    kept = classes != 255
    assert len(data.spec.classes) == 3
    assert "blurred" in " ".join(data.warnings)
    assert kept.mean() > 0.85
    assert (classes == moved)[kept].mean() > 0.97


def test_small_class_numbers_that_were_blurred_are_named():
    write(lambda path, n: Image.fromarray(np.roll(truth(n, 4), 3, 1)).save(path, "JPEG", quality=95))
    with pytest.raises(InputError, match="saved as JPEG"):
        load()
    write(lambda path, n: resized(path, truth(n) * 2 + truth(n) * np.uint8(2)))
    assert "resized with interpolation" in " ".join(load()[0].warnings)


@pytest.mark.parametrize("drawn_on", ["stored", "upright"])
@pytest.mark.parametrize("orientation", [3, 6])
def test_a_mask_follows_its_photographs_orientation_tag(orientation, drawn_on):
    exif = Image.Exif()
    turns = {3: 2, 6: -1}[orientation]
    exif[0x0112] = orientation
    for n in range(8):
        helpers.save(
            f"data/images/{n}.jpg",
            np.random.default_rng(n).integers(0, 40, (24, 32), np.uint8) + 150 * truth(n),
            exif=exif,
        )
        helpers.save(f"data/masks/{n}.png", np.rot90(truth(n), turns * (drawn_on == "upright")))
    data, classes = load()
    assert np.array_equal(classes, np.rot90(expected(truth), turns, (1, 2)))
    assert ("orientation tag" in " ".join(data.warnings)) == (orientation == 3)


@pytest.mark.parametrize(
    ("place", "words"),
    [(on_map(500_200), "200 east and 0 north"), (on_map(epsg=32632), "EPSG:32632"), (on_map(), None), ({}, None)],
)
def test_a_mask_must_lie_where_its_image_does(place, words):
    for n in range(8):
        helpers.save(f"data/images/{n}.tif", truth(n) + np.uint8(n), **on_map())
        helpers.save(f"data/masks/{n}.tif", truth(n), **place)
    with pytest.raises(InputError, match=words) if words else contextlib.nullcontext():
        assert np.array_equal(load()[1], expected(truth))


@pytest.mark.parametrize(
    ("dtype", "missing_value", "tags"), [("u1", 0, [no_data(0)]), ("f4", np.nan, []), ("i2", -9999, [])]
)
def test_missing_pixels_count_for_nothing(dtype, missing_value, tags):
    for n in range(8):
        image = (100 + n + 50 * truth(n).astype(dtype)).astype(dtype)
        image[:, :5] = missing_value
        helpers.save(f"data/images/{n}.tif", image, extratags=tags)
        helpers.save(f"data/masks/{n}.tif", np.where(np.arange(32) < 5, 0, 10 + 10 * truth(n, 3)).astype("u1"))
    data, classes = load()
    assert data.spec.classes == ("10", "20", "30")
    assert (classes[..., :5] == 255).all()
    assert (classes[..., 5:] < 3).all()
    assert data.spec.mean[0] * 255 > 110
    assert data.spec.std[0] * 255 < 26


def test_a_masks_own_no_data_is_ignored_unless_it_is_all_the_background():
    write(lambda path, n: tifffile.imwrite(path, truth(n, 4), extratags=[no_data(0)]))
    data, classes = load()
    assert np.array_equal(classes == 255, expected(truth) == 0)
    assert "--ignore none" in " ".join(data.warnings)
    assert load(ignore="none")[0].spec.classes[0] == "background"


def test_stacks_need_a_plane_and_then_hold_objects():
    for n in range(8):
        helpers.save(f"data/images/{n}.tif", np.random.default_rng(n).integers(0, 999, (5, 24, 32), np.uint16))
        helpers.save(f"data/masks/{n}.tif", np.stack([instances(7) * 11] * 5))
    with pytest.raises(InputError, match="--plane"):
        load()
    assert load(plane="max")[0].spec.classes == ("background", "foreground")


def test_a_rare_class_reaches_every_split():
    write(lambda path, n: png(path, truth(n) * (n % 13 == 3)), count=40)
    data = dataset("segment", {"data.path": "data", "data.blank_labels": "empty"})
    assert all(
        any(split.scenes[n].classes().any() for n in range(len(split))) for split in (data.train, data.val, data.test)
    )
