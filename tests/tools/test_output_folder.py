"""`predict` and `visualize-filters` replace only what they wrote, and the table agrees with its folder."""

import csv
import errno
import shutil
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tifffile

from filtra_cli import files, load_model, predict
from filtra_cli.tasks import output_folder
from filtra_cli.tasks.objects.predicting import ObjectPredictor
from filtra_cli.tasks.outputs import PredictOptions
from filtra_cli.tools.inference import predicting


@pytest.fixture
def run(trained, example):
    """A run on objects, with `day1` and `day2`, which both hold a `well.png`."""
    names = ["day1/well.png", "day1/'q.png", "day1/=sum.png", "day2/well.png", "day2/other.png"]
    for name, image in zip(names, sorted(example("objects").data.glob("images/*")), strict=False):
        Path(name).parent.mkdir(exist_ok=True)
        shutil.copy(image, name)
    return trained("objects")


def counts_in_table():
    with open("out/objects.csv", newline="") as file:
        return Counter(row["mask"].replace("'=", "=") for row in csv.DictReader(file))


def counts_in_folder():
    return Counter({path.name: int(tifffile.imread(path).max()) for path in Path("out").glob("*.tif")})


def contents():
    return {path: path.read_bytes() for path in Path("out").iterdir() if path.is_file()}


@pytest.mark.parametrize("name", ["objects.csv", "well.geojson", "well.tif"])
def test_a_corrected_file_stays_unless_it_is_to_be_overwritten(filtra, run, name):
    command = ["predict", run, "day1", "--out", "out", "--polygons"]
    filtra(*command)
    original = contents()
    with open(f"out/{name}", "ab") as file:
        file.write(b"\n")
    corrected = contents()
    assert f"{name} has been changed" in filtra(*command, status=2).err
    assert contents() == corrected
    filtra(*command, "--overwrite")
    assert contents() == original


def test_an_image_is_never_replaced_by_its_own_mask(filtra, segment_run, run):
    image = Path("day1/well.png").read_bytes()
    outcome = filtra("predict", segment_run, "day1", "--out", "day1", "--overwrite", status=2)
    assert "one of the images" in outcome.err
    assert Path("day1/well.png").read_bytes() == image


def test_images_of_one_name_are_both_kept(filtra, run):
    for folder in ("day1", "day2", "day2", "day1"):
        rows = filtra("predict", run, folder, "--out", "out", "--polygons", "--json").json
        (well,) = [row for row in rows if row["path"].endswith("well.png")]
        stem = "well" if folder == "day1" else "well-2"
        assert Path(well["mask"]) == Path(f"out/{stem}.tif")
        assert Path(well["polygons"]) == Path(f"out/{stem}.geojson")
    assert counts_in_table() == counts_in_folder()
    assert len(counts_in_table()) == 5


def test_the_table_agrees_with_the_folder_whenever_the_process_may_be_killed(filtra, run, monkeypatch):
    predict_frame = ObjectPredictor.predict_frame
    states = []

    def watching(*arguments):
        if counts_in_folder():
            states.append((counts_in_table(), counts_in_folder()))
        return predict_frame(*arguments)

    monkeypatch.setattr(ObjectPredictor, "predict_frame", watching)
    monkeypatch.setattr(output_folder, "_WAIT_PER_TABLE_SECOND", 1e9)  # as if the table were very long
    filtra("predict", run, "day1", "day2", "--out", "out")
    assert len(states) == 4
    assert all(table == folder for table, folder in states)
    assert len(counts_in_table()) == 5


def test_calls_at_the_same_time_lose_no_rows(run):
    def call(path):
        model = load_model(run)
        return predicting.predict(model, predicting.open_inputs(model, [path], {}), PredictOptions(Path("out")))

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(call, [Path("day1"), Path("day2/other.png")]))
    assert counts_in_table() == counts_in_folder()
    assert len(counts_in_table()) == 4


def test_a_read_only_folder_is_refused_once_before_any_work(filtra, run, monkeypatch):
    def read_only(_):  # permissions would not hold for root
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(files, "staging", read_only)
    monkeypatch.setattr(ObjectPredictor, "predict_frame", None)
    message = filtra("predict", run, "day1", "--out", "out", status=2).err
    assert message == "Error: Cannot write to the folder out: Permission denied. Choose another.\n"


def test_objects_are_counted_without_any_file(filtra, run):
    counted = filtra("predict", run, "day1", "--json").json
    assert "count" in filtra("predict", run, "day1").out
    assert "--out" in filtra("predict", run, "day1", "--polygons", status=2).err
    assert sorted(path.name for path in Path().iterdir()) == ["day1", "day2"]
    written = filtra("predict", run, "day1", "--out", "out", "--json").json
    assert counted == [row | {"mask": None} for row in written]


@pytest.mark.parametrize("key", ["boxes", "rois"])
def test_boxes_and_rois_are_read_back_as_labels(filtra, run, example, segment_run, key):
    images = example("objects").data / "images"
    rows = filtra("predict", run, images, "--out", "out", f"--{key}", "--json").json
    Path("labels").mkdir()
    for row in rows:
        shutil.copy(row[key], "labels")
    facts = filtra("inspect", images, "--task", "objects", "--labels", "labels", "--json").json
    assert facts["objects"] == sum(row["count"] for row in rows)
    assert "on objects" in filtra("predict", segment_run, "day1", "--out", "out", f"--{key}", status=2).err


def test_threads_leave_the_warning_filters_alone(run, monkeypatch):
    model = load_model(run)
    expected = predict(model, "day1/well.png")["mask"]
    monkeypatch.setattr(warnings, "catch_warnings", None)  # which swaps the filters of the whole process
    with ThreadPoolExecutor(4) as pool:
        rows = list(pool.map(lambda _: predict(model, "day1/well.png"), range(8)))
    monkeypatch.undo()
    assert all(np.array_equal(row["mask"], expected) for row in rows)


def test_a_figure_replaces_only_a_figure_of_ours(filtra):
    command = ["visualize-filters", "--block", "--group", "c2", "--out", "figure.png"]
    Path("figure.png").write_text("mine")
    assert "--overwrite" in filtra(*command, status=2).err
    assert Path("figure.png").read_text() == "mine"
    filtra(*command, "--overwrite")
    filtra(*command)
