"""Masks are known by how they pair with images and by what they hold, whatever the folders are called."""

from pathlib import Path

import numpy as np
import pytest
from helpers import blobs, dataset, save, sets
from PIL import Image

from filtra_cli.data.discovery.pairing import has_masks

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
    outcome = filtra("inspect", "data", "--json")
    assert outcome.json["task"] == "classify"


def test_yolos_text_labels_are_named(filtra):
    write("images/{n}.png", "images/{n}.png")
    Path("data/labels").mkdir()
    for n in range(COUNT):
        Path(f"data/labels/{n}.txt").write_text("0 0.5 0.5 0.1 0.1")
    assert "YOLO" in filtra("train", "--data", "data", "--task", "segment", status=2).err


def test_photographs_of_an_even_ground_are_no_masks_of_their_namesakes():
    rng = np.random.default_rng(0)
    for name, (low, high) in {"Forest": (60, 66), "Town": (0, 256)}.items():
        Path("tiles", name).mkdir(parents=True)
        for number in range(8):
            Image.fromarray(rng.integers(low, high, (32, 32, 3), np.uint8)).save(f"tiles/{name}/{name}_{number}.jpg")
    assert not has_masks(Path("tiles"))
