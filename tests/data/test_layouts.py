"""Which files are the masks of which images: a folder has one reading, or it stops."""

import json
import random
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import SMALL, blobs, dataset, save, sets
from PIL import Image

from filtra_cli.data.discovery.masks import words
from filtra_cli.data.discovery.pairing import has_masks, pair_up
from filtra_cli.errors import InputError
from filtra_cli.io.listing import stem

COUNT = 8


def write(image, mask, others=(), form=lambda mask: mask * 255):
    """`others` are more files for each pair, by what to make of its image and mask."""
    rng = np.random.default_rng(0)
    for n in range(COUNT):
        image_data, truth = blobs(rng, (24, 32))
        files = {image: image_data, mask: form(truth)} | {
            name: make(image_data, truth) for name, make in dict(others).items()
        }
        for name, values in files.items():
            save(Path("data", name.format(n=n, split="train" if n < 6 else "val")), values)


def tinted(image, truth):
    return np.dstack([image, image, truth * 255])


@pytest.mark.parametrize(
    ("image", "mask", "others"),
    [
        (
            "JPEGImages/{n:03}.jpg",
            "SegmentationClass/{n:03}.png",
            {"SegmentationObject/{n:03}.png": lambda _, m: m * 7},
        ),
        ("photos/{n}.png", "drawn by Zoë/{n}.png", {}),
        ("b/{n}.png", "a/{n}.tif", {}),
        ("well{n:03}.png", "well{n:03}_masks.png", {"well{n:03}_flows.png": tinted}),  # Cellpose
        ("imagesTr/case_{n:03}_0000.png", "labelsTr/case_{n:03}.png", {}),  # nnU-Net
        ("{split}/x{n}_jpg.rf.ab{n}.jpg", "{split}/x{n}_jpg.rf.ab{n}_mask.png", {}),  # Roboflow
        ("s{n}_json/img.png", "s{n}_json/label.png", {"s{n}_json/label_viz.png": tinted}),  # labelme
        ("01/t{n:03}.tif", "01_GT/SEG/man_seg{n:03}.tif", {}),  # the Cell Tracking Challenge
        ("test/crack/{n:03}.png", "ground_truth/crack/{n:03}_mask.png", {}),  # MVTec AD
        (
            "leftImg8bit/{split}/ulm_{n}_leftImg8bit.png",
            "gtFine/{split}/ulm_{n}_gtFine_labelIds.png",
            {"gtFine/{split}/ulm_{n}_gtFine_color.png": lambda _, m: np.dstack([m * 9, m, m])},
        ),
        ("tile_{n}.tif", "tile_{n}_Simple Segmentation.tif", {}),  # ilastik
        ("img{n:03}.png", "mask{n:03}.png", {}),
        ("{n}_stain.png", "{n}_drawn.png", {}),
        ("{split}/{n}.png", "{split}_masks/{n}_mask.png", {}),
        ("images/{n}_training.tif", "1st_manual/{n}_manual1.png", {}),  # DRIVE
        ("imagesTr/case_{n:04}_0000.png", "labelsTr/case_{n:04}.png", {}),
        ("01/t{n:03}.tif", "01_GT/SEG/man_seg{n:03}.tif", {"01_GT/TRA/man_track{n:03}.tif": lambda _, m: m}),
    ],
)
def test_the_layouts_of_labelling_and_training_tools(filtra, image, mask, others):
    write(image, mask, others)
    outcome = filtra("inspect", "data", "--json")
    facts, first = outcome.json, {"n": 0, "split": "train"}
    assert (facts["task"], facts["samples"], list(facts["classes"])) == ("segment", COUNT, ["background", "foreground"])
    assert f"{mask.format(**first)} as the mask of {image.format(**first)}" in outcome.err
    assert "--task classify" in outcome.err
    assert facts["refusal"] is None
    assert "{split}" not in image or facts["splits"]["test"] == 2


def test_the_other_reading_can_be_asked_for(filtra):
    write("JPEGImages/{n}.jpg", "SegmentationClass/{n}.png", {"SegmentationObject/{n}.png": lambda _, m: m * 7})
    assert "data.mask_names" in filtra("inspect", "data").err
    assert "7" in filtra("inspect", "data", *sets(data__mask_names="Object"), "--json").json["classes"]
    outcome = filtra("inspect", "data", "--task", "classify", "--json")
    assert len(outcome.json["classes"]) == 3
    assert "--task segment" in outcome.err


def test_pascal_vocs_lists_names_and_void_colour():
    colours = np.array([[0, 0, 0], [128, 0, 0], [224, 224, 192]], np.uint8)
    write("JPEGImages/{n}.jpg", "SegmentationClass/{n}.png", form=lambda m: colours[np.where(np.arange(32) < 2, 2, m)])
    save("data/JPEGImages/unlabelled.jpg", np.zeros((4, 4), np.uint8))
    Path("data/ImageSets/Segmentation").mkdir(parents=True)
    Path("data/ImageSets/Segmentation/val.txt").write_text("2\n5\n")
    Path("data/labelmap.txt").write_text("# label:color_rgb:parts:actions\nbackground:0,0,0::\nspot:128,0,0::\n")
    data = dataset("segment", {"data.path": "data"})
    assert data.spec.classes == ("background", "spot")
    assert "unlabelled.jpg" in " ".join(data.warnings)
    assert data.assignment["test"] == ["JPEGImages/2.jpg", "JPEGImages/5.jpg"]


def test_a_file_for_each_object_as_in_the_data_science_bowl(filtra):
    write("id{n}/images/id{n}.png", "id{n}/masks/a{n}b.png", {"id{n}/masks/c{n}d.png": lambda _, m: m[::-1] * 255})
    facts, rng = filtra("inspect", "data", "--json").json, np.random.default_rng(0)
    masks = [blobs(rng, (24, 32))[1] for _ in range(COUNT)]
    assert facts["classes"]["foreground"] == sum((mask | mask[::-1]).sum() for mask in masks)


def test_classes_whose_files_share_their_names_stay_classes(filtra):
    write("cats/{n}.png", "dogs/{n}.png", form=lambda mask: blobs(np.random.default_rng(mask.sum()), (24, 32))[0])
    assert filtra("inspect", "data", "--json").json["task"] == "classify"
    write("mice/{n}.png", "sketches/{n}.png")
    assert filtra("inspect", "data", "--json").json["task"] == "classify"


def test_photographs_of_an_even_ground_are_no_masks_of_their_namesakes():
    rng = np.random.default_rng(0)
    for name, (low, high) in {"Forest": (60, 66), "Town": (0, 256)}.items():
        Path("tiles", name).mkdir(parents=True)
        for number in range(8):
            Image.fromarray(rng.integers(low, high, (32, 32, 3), np.uint8)).save(f"tiles/{name}/{name}_{number}.jpg")
    assert not has_masks(Path("tiles"))


def paired(*paths):
    """The reading of these paths, in folders whose names are believed, so that no file is needed."""
    return pair_up(Path("data"), [tuple(path.split("/")) for path in paths])


@pytest.mark.parametrize(
    ("paths", "cause"),
    [
        (["images/day1_a.png", "images/day1_b.png", "masks/day2_a.png", "masks/day2_b.png"], "have no mask"),
        (["test/images/a.png", "test/images/b.png", "train/masks/a.png", "train/masks/b.png"], "have no mask"),
        (["images/p_a.png", "images/p_b.png", "masks/p_c.png", "masks/p_d.png"], "have no mask"),
        (["train/images/a.png", "val/images/b.png", "train/masks/c.png", "val/masks/d.png"], "have no mask"),
        (["images/a_rgb.png", "images/a_sat.png", "masks/a.png"], "both fit the mask"),
        (["images/a.png", "masks/a_mask.png", "masks/a_mask_2.png"], "has several masks"),
        (["images/a.png", "masks/a.png", "labels/a.png"], "data.mask_names"),
        (["images/a.png", "masks/a_v1.png", "masks/a_v2.png"], "data.mask_names"),
        (["images/a.png", "images/b.png", "masks/a_x.png", "masks/a_y.png", "masks/b_x.png"], "none for 'y'"),
        (["images/a_x.png", "images/b_y.png", "masks/a.png", "masks/b.png"], "named in several ways"),
    ],
)
def test_names_that_fit_in_no_way_or_in_several_stop(paths, cause):
    pairing = paired(*paths)
    assert cause in pairing.problem
    assert not pairing.masks


def test_an_image_never_gets_the_mask_of_another():
    rng = random.Random(0)
    image_forms = ["w{}_{}.png", "img_{}_{}.png", "{}-{}_raw.png", "w{}_ch{}.png", "{}_{}_0000.png"]
    mask_forms = ["w{}_{}.png", "mask_{}_{}.png", "{}-{}_drawn.png", "w{}.png", "{}_{}.png"]
    fits = 0
    for _ in range(500):
        image_form = "images/" + rng.choice(image_forms)
        mask_form = "masks/" + rng.choice(mask_forms)
        samples = [(well, site) for well in range(3) for site in range(1, 3) if rng.random() < 0.9]
        images = [image_form.format(*sample) for sample in samples]
        masks = sorted({mask_form.format(*sample) for sample in samples if rng.random() < 0.9})
        for image, (mask,) in paired(*images, *masks).masks.items():
            count = mask_form.count("{}")
            assert re.findall(r"\d+", mask[-1])[:count] == re.findall(r"\d+", image[-1])[:count]
            fits += 1
    assert fits > 500


def test_the_work_grows_in_proportion_to_the_files(monkeypatch):
    def names_read(count):
        names = []
        monkeypatch.setattr(words, "stem", lambda name: names.append(name) or stem(name))
        paths = [form.format(n) for n in range(count) for form in ("images/{}_a.png", "masks/{}_b.png")]
        assert len(paired(*paths).masks) == count
        return len(names)

    assert 0 < names_read(1000) <= 10 * names_read(100)


def test_two_unnamed_kinds_of_mask_stop_until_one_is_chosen(filtra):
    write("scans/{n}.png", "alice/{n}.png", {"bob/{n}.png": lambda _, m: m[::-1] * 255})
    assert "data.mask_names" in filtra("inspect", "data", status=2).err
    chosen = filtra("inspect", "data", *sets(data__mask_names="bob"))
    assert "bob/0.png as the mask of scans/0.png" in chosen.err


def test_nnunets_test_folder_is_tested():
    write("imagesTr/a{n}_0000.png", "labelsTr/a{n}.png")
    image, mask = blobs(np.random.default_rng(1), (24, 32))
    save("data/imagesTs/b_0000.png", image)
    save("data/labelsTs/b.png", mask * 255)
    assert dataset("segment", {"data.path": "data"}).assignment["test"] == ["imagesTs/b_0000.png"]


def on_the_left(_, mask):
    return 255 * mask * (np.arange(32) < 16).astype(np.uint8)


def on_the_right(mask):
    return 255 * mask * (np.arange(32) >= 16).astype(np.uint8)


def write_organs(form="masks/case{{n}}_{}.png"):
    write("images/case{n}.png", form.format("kidney"), {form.format("liver"): on_the_left}, on_the_right)


@pytest.mark.parametrize("form", ["masks/case{{n}}_{}.png", "masks/{}/case{{n}}.png"])
def test_a_file_for_each_class(form):
    write_organs(form)
    data = dataset("segment", {"data.path": "data"})
    assert data.spec.classes == ("background", "kidney", "liver")
    for row, key in enumerate(data.assignment["train"]):
        classes = data.train.scenes[row].classes()
        for number, name in ((1, "kidney"), (2, "liver")):
            drawn = np.array(Image.open("data/" + form.format(name).format(n=key[-5]))) > 0
            assert np.array_equal(classes == number, drawn)


def write_channels():
    write("images/w{n}_ch1.png", "masks/w{n}.png", {"images/w{n}_ch2.png": lambda image, _: 255 - image})


def test_a_file_for_each_channel_is_one_image_in_training_and_in_predicting(filtra):
    write_channels()
    facts = filtra("inspect", "data", "--json").json
    assert (facts["samples"], facts["channels"], facts["skipped"]) == (COUNT, 2, [])
    filtra("train", "--data", "data", "--out", "run", *SMALL, "--epochs", 1)
    first, second = (np.array(Image.open(f"data/images/w1_ch{channel}.png")) for channel in (1, 2))
    save("stacked.tif", np.stack([first, second]), imagej=True, metadata={"axes": "CYX"})
    rows = filtra("predict", "run", "data/images", "stacked.tif", "--out", "out", "--probabilities", "--json").json
    assert len(rows) == COUNT + 1
    assert np.array_equal(tifffile.imread(rows[1]["probabilities"]), tifffile.imread(rows[-1]["probabilities"]))
    assert filtra("eval", "run", "--json").json["dice"] == json.loads(Path("run/result.json").read_text())["dice"]


@pytest.mark.parametrize("channel", [1, 2])
def test_a_missing_channel_is_named(channel):
    write_channels()
    Path(f"data/images/w3_ch{channel}.png").unlink()
    with pytest.raises(InputError, match=f"lacks its channel .*w3_ch{channel}"):
        dataset("segment", {"data.path": "data"})


def test_channels_of_any_name_can_be_given(filtra):
    write("images/{n}_actin.png", "masks/{n}.png", {"images/{n}_tubulin.png": lambda image, _: 255 - image})
    assert "data.channel_suffixes" in filtra("inspect", "data", status=2).err
    assert filtra("inspect", "data", *sets(data__channel_suffixes="_actin,_tubulin"), "--json").json["channels"] == 2


def write_object_files():
    write("id{n}/images/a.png", "id{n}/masks/b.png", {"id{n}/masks/c.png": on_the_left}, on_the_right)


def write_splits():
    write("{split}/photos/{n}.png", "{split}/drawn/{n}.png")


@pytest.mark.parametrize("write_folder", [write_organs, write_channels, write_object_files, write_splits])
def test_images_with_masks_come_back_from_their_manifest(filtra, write_folder):
    write_folder()
    from_folder = filtra("inspect", "data", "--manifest", "manifest.csv", "--json").json
    from_manifest = filtra("inspect", "manifest.csv", "--json").json
    for name in ("task", "samples", "channels", "classes", "splits", "minimum", "maximum"):
        assert from_manifest[name] == from_folder[name]


def test_a_manifest_pairs_files_whose_names_do_not(filtra):
    write("a/{n}.png", "b/{n}{n}/x.png")
    rows = [f"a/{n}.png,b/{n}{n}" for n in range(COUNT - 1)]
    Path("data/list.csv").write_text("\n".join(["image,mask", *rows, f"a/{COUNT - 1}.png,"]))
    facts = filtra("inspect", "data/list.csv", "--json").json
    assert (facts["task"], facts["samples"]) == ("segment", COUNT - 1)
    assert [file["reason"] for file in facts["skipped"]] == ["an image without a mask"]


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("the pickle ran"),)


def test_cellposes_pickles_are_named_and_never_run(filtra):
    write("s{n}.tif", "s{n}_seg.npy", form=lambda mask: np.array({"masks": mask, "trap": Trap()}))
    error = filtra("train", "--data", "data", status=2).err
    assert "Cellpose" in error
    assert "Save masks" in error
    write("s{n}.tif", "s{n}_cp_masks.png")
    assert filtra("inspect", "data", "--json").json["samples"] == COUNT
    assert not Path("the pickle ran").exists()


@pytest.mark.parametrize("order", [1, -1])
def test_previews_of_boxes_are_neither_masks_nor_images(order):
    write(*["JPEGImages/{n}.png", "AnnotationsVisualization/{n}.png"][::order])
    files = [path.parts[1:] for path in sorted(Path("data").glob("*/*"))]
    assert not pair_up(Path("data"), files).masks
