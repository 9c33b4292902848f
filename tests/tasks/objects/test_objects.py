import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import shapely
import tifffile
from examples import drops, write_objects
from helpers import SMALL, sets
from PIL import Image
from scipy import ndimage

from filtra_cli import load_model
from filtra_cli.io.masks.canvas import Canvas
from filtra_cli.io.masks.writing import OutputLayout
from filtra_cli.tasks import tiles
from filtra_cli.tasks.build import task_of
from filtra_cli.tasks.objects import decoding
from filtra_cli.tasks.objects.matching import match
from filtra_cli.tasks.objects.sizing import rules_for
from filtra_cli.tasks.outputs import FramePrediction, PredictOptions, ResultFiles

OBJECTS = ["--task", "objects"]


@pytest.fixture(scope="module")
def run(trained):
    return trained("objects")


def sample(seed=7, **options):
    return drops(np.random.default_rng(seed), **{"count": 8} | options)


def predict(filtra, run, image, *flags, name="new.png"):
    Image.fromarray(image).save(name)
    (row,) = filtra("predict", run, name, "--out", "out", "--json", *flags).json
    return row, tifffile.imread(row["mask"]).astype(np.int32)


def table():
    return list(csv.DictReader(Path("out/objects.csv").read_text("utf-8").splitlines()))


def test_touching_objects_come_apart_with_their_places_and_headings(filtra, run):
    image, truth, points = sample()
    row, ids = predict(filtra, run, image, "--overlays", "--polygons", "--probabilities")
    assert ndimage.label(truth)[1] < len(points) == row["count"] == len(match(truth, ids).iou)
    for x, y, degrees in points:
        item = row["objects"][ids[int(y), int(x)] - 1]
        assert np.hypot(item["x"] - x, item["y"] - y) < 2.5
        assert abs((item["angle_deg"] - degrees + 180) % 360 - 180) < 35
        assert item["area"] == (ids == item["id"]).sum()
        assert 0.7 < item["probability"] <= 1
    assert [float(line["x"]) for line in table()] == [item["x"] for item in row["objects"]]
    features = json.loads(Path(row["polygons"]).read_text())["features"]
    for feature in features:
        outline = shapely.geometry.shape(feature["geometry"])
        item = feature["properties"]
        assert outline.is_valid
        assert (outline.area, outline.centroid.x) == pytest.approx((item["area"], item["x"]))
    assert len(features) == row["count"]
    assert Image.open(row["overlay"]).size == image.shape
    assert ((tifffile.imread(row["probabilities"]) > 0.5) == (ids > 0)).mean() > 0.99


@pytest.mark.parametrize("shape", [(48, 48), (45, 62)])
@pytest.mark.parametrize("symmetric", [False, True])
def test_a_rotated_or_flipped_image_gives_the_same_objects_to_the_bit(filtra, run, shape, symmetric):
    image = sample(shape=shape)[0]
    image = np.maximum(image, image[::-1, ::-1]) if symmetric else image
    upright, ids = predict(filtra, run, image)
    for turns, flip in np.ndindex(4, 2):
        row, moved = predict(filtra, run, np.rot90(image[:, ::-1] if flip else image, turns))
        pairs = match(np.rot90(ids[:, ::-1] if flip else ids, turns), moved)
        assert upright["count"] == row["count"] == (pairs.iou == 1).sum() > 2
        for before, after in zip(pairs.true, pairs.predicted, strict=True):
            before, after = upright["objects"][before - 1], row["objects"][after - 1]
            apart = after["angle_deg"] - 90 * turns - before["angle_deg"] * (-1) ** flip
            assert abs((apart + 180) % 360 - 180) < 1e-06
            assert after["probability"] == before["probability"]


def test_the_check_sees_a_decoding_that_favours_a_direction(filtra, run, monkeypatch):
    assert filtra("check-equivariance", run, "--json").json["layers"][-1]["name"] == "decoding"
    monkeypatch.setattr(
        "filtra_cli.tasks.objects.task.decode", lambda fields, rules: np.roll(decoding.decode(fields, rules), 1, 1)
    )
    assert filtra("check-equivariance", run, "--json", status=1).json["first_failure"] == "decoding"


def test_an_object_that_crosses_tiles_comes_out_once(filtra, run, monkeypatch):
    image = sample(shape=(150, 171), count=60)[0]
    whole, ids = predict(filtra, run, image)
    monkeypatch.setattr(tiles, "TILE_VALUES", 32 * 20**2)
    monkeypatch.setattr("filtra_cli.tasks.objects.windows.FIRST_MARGIN", 3)
    assert len(tiles.tiles_of(load_model(run), image.shape)) > 20
    row, tiled = predict(filtra, run, image)
    assert whole["count"] == row["count"] == (match(ids, tiled).iou > 0.98).sum() > 40
    assert sum(item["on_edge"] for item in row["objects"]) == sum(item["on_edge"] for item in whole["objects"])


def test_no_objects_is_an_ordinary_result_and_the_table_covers_its_folder(filtra, run):
    count = predict(filtra, run, sample()[0], name="=full.png")[0]["count"]
    row, ids = predict(filtra, run, sample()[0], "--polygons", "--overlays", "--min-probability", 0.9999)
    assert (row["count"], row["objects"], ids.any()) == (0, [], False)
    assert json.loads(Path(row["polygons"]).read_text())["features"] == []
    assert [line["path"] for line in table()] == ["'=full.png"] * count
    predict(filtra, run, sample()[0], name="=full.png")
    assert len(table()) == count
    Path("out/objects.csv").write_text("mine")
    assert "has been changed" in filtra("predict", run, "new.png", "--out", "out", status=2).err


def test_frames_pixel_size_and_missing_pixels_reach_the_output(filtra, run):
    movie = np.stack([sample(seed)[0] for seed in (1, 2)]).astype(np.float32)
    movie[:, :, :20] = np.nan
    tifffile.imwrite("movie.tif", movie, imagej=True, resolution=(4, 4), metadata={"axes": "TYX", "unit": "um"})
    (row,) = filtra("predict", run, "movie.tif", "--out", "out", "--polygons", "--json").json
    ids = tifffile.imread(row["mask"])
    lines = table()
    assert ids.shape == movie.shape
    assert not ids[:, :, :20].any()
    assert row["count"] == ids.max((1, 2)).sum()
    assert {line["frame"] for line in lines} == {"1", "2"}
    assert lines[0]["unit"] == "um"
    assert float(lines[0]["area_physical"]) == int(lines[0]["area"]) / 16
    assert json.loads(Path(row["polygons"]).read_text())["features"][-1]["geometry"]["plane"]["t"] == 1


def test_more_than_65535_objects_fit(run):
    canvas = Canvas(1, (300, 300), np.int32, False)
    ids = np.arange(90_000).reshape(300, 300)
    canvas.window()[:] = ids
    frame = FramePrediction(OutputLayout(), canvas, objects=[{}] * 89_999)
    row = task_of(load_model(run)).predictor.write([frame], ResultFiles(Path("m"), ".tif", PredictOptions()))
    assert np.array_equal(tifffile.imread(row["mask"]), ids)


@pytest.mark.parametrize(
    ("widths", "expected"),
    [
        ([8] * 20, (1, 0)),
        ([20] * 20, (1, 0)),
        ([40] * 20, (2, 0)),
        ([200] * 20, (8, 0)),
        ([8] * 5 + [200] * 15, (1, 2)),
    ],
)
def test_the_working_resolution_follows_the_sizes(widths, expected):
    rules = rules_for(np.array([[width, width**2, 0] for width in widths]), None)
    assert (rules.shrink, rules.more_levels) == expected
    assert rules.least_area < min(widths) ** 2


def test_large_objects_are_learned_at_a_lower_resolution_and_stay_exact(filtra):
    rng = np.random.default_rng(0)
    write_objects(Path("big"), [drops(rng, (130, 141), 3, 30) for _ in range(10)])
    recipe = [*SMALL, *sets(data__size=24, model__channels="16,32", train__lr=0.03), "--epochs", 50]
    outcome = filtra("train", "--data", "big", *OBJECTS, *recipe, "--out", "run", "--json")
    assert "1/4 of the resolution" in outcome.err
    assert outcome.json["f1"] > 80
    assert filtra("check-equivariance", "run", "--size", "67x90", "--json").json["passed"]
    filtra("export", "run", "--out", "m.pt2")
    rules = load_model("run").spec.objects
    assert (rules.shrink, rules.more_levels) == (4, 0)


def rewrite_masks(folder, change):
    for path in sorted(Path(folder, "masks").iterdir()):
        Image.fromarray(change(np.array(Image.open(path))).astype(np.uint8)).save(path)


def test_masks_without_numbers_give_their_connected_parts(filtra, example):
    data = shutil.copytree(example("objects").data, "data")
    numbered = filtra("inspect", data, *OBJECTS, "--json").json
    assert "--task objects" in filtra("inspect", data).err
    parts = sum(ndimage.label(Image.open(path), np.ones((3, 3)))[1] for path in Path("data/masks").iterdir())
    rewrite_masks(data, lambda ids: 255 * (ids > 0))
    facts = filtra("inspect", data, *OBJECTS, "--json").json
    assert facts["objects"] == parts < numbered["objects"]
    assert "connected part" in " ".join(facts["notices"])


def test_classes_come_from_a_masks_values_or_from_the_table(filtra):
    ids = np.zeros((40, 40), np.uint8)
    ids[2:10, 2:10] = ids[2:10, 20:30] = ids[30:, :8] = 1
    ids[20:28, 2:10] = ids[20:28, 20:30] = 2
    image = np.array([100, 0, 220], np.uint8)[ids]
    rng = np.random.default_rng(0)
    write_objects(Path("data"), [(image + rng.integers(0, 20, ids.shape, np.uint8), ids, []) for _ in range(6)])
    assert filtra("inspect", "data", *OBJECTS, "--json").json["classes"] == {"1": 18, "2": 12}
    rows = [f"p{n}.png,{x},{y},{name}" for n in range(6) for x, y, name in [(5, 5, "a"), (5, 22, "=b"), (25, 22, "=b")]]
    Path("t.csv").write_text("\n".join(["file,Centroid X px,Centroid Y px,kind", *rows]))
    flags = (
        "--labels",
        "t.csv",
        "--target",
        "kind",
        *SMALL,
        *sets(augment__contrast=0, data__size=24),
        "--max-steps",
        100,
        "--json",
    )
    assert filtra("train", "--data", "data", *OBJECTS, *flags, "--out", "run").json["accuracy"] == 100
    row, predicted = predict(filtra, "run", np.array(Image.open("data/images/p0.png")), "--probabilities")
    assert [row["objects"][predicted[y, 5] - 1]["label"] for y in (5, 22)] == ["a", "=b"]


def test_rows_that_lie_on_no_object_are_named(filtra, example):
    data = example("objects").data
    lines = (data / "points.csv").read_text().splitlines()
    flags = data, *OBJECTS, "--labels", "t.csv", "--angle-column", "angle"
    Path("t.csv").write_text(
        "\n".join([*lines[:9], "p0.png,0.2,0.3,10", "p0.png,-4,900,10", lines[1], "other.png,1,1,1"])
    )
    warnings = filtra("inspect", *flags).err
    assert all(
        words in warnings for words in ("line 10 (x 0.2, y 0.3), line 11", "another row", "'other.png' (line 13)")
    )
    Path("t.csv").write_text("image,x,y,angle\np0.png,0.1,0.1,30\np1.png,0.4,0.2,50")
    assert "2 of the 2 rows" in filtra("inspect", *flags, status=2).err
    Path("t.csv").write_text("image,across,y,angle\np0.png,0.1,0.1,30")
    assert "one column 'x'" in filtra("inspect", *flags, status=2).err


def test_axes_in_another_convention_are_learned_and_reported_in_it(filtra, example):
    data = example("objects")
    rows = [line.split(",") for line in (data.data / "points.csv").read_text().splitlines()[1:]]
    lines = [f"{name};{x};{y};{-np.radians((float(angle) + 90) % 360):.4f}" for name, x, y, angle in rows[::2]]
    Path("t.csv").write_text("\n".join(["image;X;Y;theta", *lines]))
    convention = sets(data__angle_zero="right", data__angle_clockwise=True, data__angle_unit="radians")
    flags = *OBJECTS, "--labels", "t.csv", "--angle-column", "theta", "--period", 180, *convention, *data.recipe
    result = filtra("train", "--data", data.data, *flags, "--epochs", 20, "--out", "run", "--json").json
    assert result["f1"] > 90
    assert result["angle_error_deg"] < 25
    item = predict(filtra, "run", sample()[0])[0]["objects"][0]
    assert item["angle"] == pytest.approx(np.radians((-item["angle_deg"] - 90) % 180))
    by_angle = filtra("eval", "run", "--by-angle", "--angles", 3, "--json").json["by_angle"]
    assert min(row["f1"] for row in by_angle) > 70
