"""The shape and brightness of each object in objects.csv."""

import csv
from pathlib import Path

import numpy as np
import pytest
import roifile
import tifffile
from examples import drops
from helpers import SMALL, sets

import filtra_cli
from filtra_cli.io.images import windows
from filtra_cli.tasks import tiles
from filtra_cli.tasks.objects.columns import measure


@pytest.mark.parametrize("degrees", [0, 30, 90, 135])
def test_an_ellipse_has_its_length_width_and_axis(degrees):
    down, right = np.indices((101, 101)) - 50
    radians = np.radians(degrees)
    along = -right * np.sin(radians) - down * np.cos(radians)
    across = right * np.cos(radians) - down * np.sin(radians)
    ids = (np.hypot(along / 40, across / 10) < 1).astype(np.int32)
    row = measure(ids, np.ma.ones((1, 101, 101)), has_outlines=True)[1]
    assert row["axis_deg"] == pytest.approx(degrees, abs=0.5)
    assert row["length"] == pytest.approx(80, rel=0.03)
    assert row["width"] == pytest.approx(20, rel=0.03)
    assert row["perimeter"] == pytest.approx(171.6, rel=0.07)
    assert row["solidity"] > 0.9


def test_missing_values_count_for_nothing():
    bands = np.ma.masked_invalid([[[2, 4, np.nan]], [[np.nan] * 3]])
    row = measure(np.ones((1, 3), np.int32), bands, has_outlines=True)[1]
    assert (row["mean_1"], row["sum_1"]) == (3, 6)
    assert (row["mean_2"], row["sum_2"]) == (None, None)


def two_bands():
    """The network sees the second. The first is far beyond its range."""
    generator = np.random.default_rng(1)
    image, _, _ = drops(generator, (150, 171), 40)
    return np.stack([generator.integers(40_000, 60_000, image.shape), image]).astype(np.uint16)


def assert_brightness(rows, ids, bands):
    assert len(rows) > 30
    for row in rows:
        for number, band in enumerate(bands, 1):
            values = band[ids == int(row["id"])]
            assert float(row[f"sum_{number}"]) == values.sum()
            assert float(row[f"mean_{number}"]) == pytest.approx(values.mean())


@pytest.mark.parametrize("whole_scene", [False, True])
def test_every_band_of_the_file_is_measured_in_its_own_units(filtra, trained, monkeypatch, whole_scene):
    run = trained("objects")
    bands = two_bands()
    tifffile.imwrite("two.tif", bands, tile=(32, 32), planarconfig="separate", photometric="minisblack")
    if whole_scene:
        monkeypatch.setattr(windows, "LARGE", 100**2)
        monkeypatch.setattr(tiles, "TILE_VALUES", 32 * 50**2)
    filtra("predict", run, "two.tif", "--bands", 2, "--out", "out")
    rows = list(csv.DictReader(Path("out/objects.csv").read_text("utf-8").splitlines()))
    assert_brightness(rows, tifffile.imread("out/two.tif"), bands)


def test_every_band_of_an_array_is_measured(trained):
    bands = two_bands()
    answer = filtra_cli.predict(trained("objects"), bands, bands=[2])
    assert_brightness(answer["objects"], answer["mask"], bands)


def test_the_manual_leads_from_imagej_outlines_to_brightness(filtra):
    generator = np.random.default_rng(0)
    for name in [*(f"cells/well{number}" for number in range(6)), "new-cells/well6"]:
        image, ids, points = drops(generator)
        Path(name).parent.mkdir(exist_ok=True)
        bands = np.stack([image, 1000 * (ids > 0) + 7]).astype(np.uint16)
        tifffile.imwrite(f"{name}.tif", bands, imagej=True, metadata={"axes": "CYX"})
        if name.startswith("cells"):
            circle = 7 * np.array([(np.cos(angle), np.sin(angle)) for angle in np.linspace(0, 6, 20)])
            roifile.roiwrite(f"{name}_RoiSet.zip", [roifile.ImagejRoi.frompoints(circle + p[:2]) for p in points])

    flags = "--task", "objects", "--bands", 1
    recipe = *SMALL, *sets(data__size=24, model__channels="16,32", train__lr=0.03), "--max-steps", 80
    assert filtra("inspect", "cells", *flags, "--json").json["objects"] == 24
    filtra("train", "--data", "cells", *flags, *recipe, "--out", "runs/cells")
    filtra("predict", "runs/cells", "new-cells", "--out", "found", "--rois")
    rows = list(csv.DictReader(Path("found/objects.csv").read_text("utf-8").splitlines()))
    assert [float(row["mean_2"]) for row in rows] == pytest.approx([1007] * 4, rel=0.15)
    assert len(roifile.roiread("found/well6-RoiSet.zip")) == 4
