import csv
import io

import numpy as np
import pytest
from PIL import Image


def test_folders_as_json_table_and_csv(filtra, class_run, images):
    results = filtra("predict", class_run, images, "--json").json
    assert len(results) == 60
    assert all(1 / 3 < item["probability"] <= 1 for item in results)
    assert sum(f"/{item['label']}/" in item["path"] for item in results) > 54
    assert str(images / "green [bold]/3.png") in filtra("predict", class_run, images).out
    rows = list(csv.DictReader(io.StringIO(filtra("predict", class_run, images, "--csv").out)))
    assert [row["path"] for row in rows] == [item["path"] for item in results]
    assert {row["label"] for row in rows} == {"blue", "green [bold]", "'=réd"}


def test_a_direction_is_counter_clockwise_from_upright(filtra, direction_run, images):
    upright = np.array(Image.open(images / "blue/0.png"))
    for turns in range(4):
        Image.fromarray(np.rot90(upright, turns)).save(f"{turns}.png")
    angles = np.array([item["angle_deg"] for item in filtra("predict", direction_run, ".", "--json").json])
    errors = (angles - [0, 90, 180, 270] + 180) % 360 - 180
    assert np.abs(errors).max() < 20
    assert np.ptp(errors) < 0.01


def test_arrays_give_what_files_give(filtra, class_run, images):
    path = images / "blue/0.png"
    np.savez("one.npz", images=np.array(Image.open(path))[None])
    from_file, from_array = filtra("predict", class_run, path, "one.npz", "--json").json
    assert from_array == {
        **from_file,
        "path": "one.npz:images[0]",
        "probability": pytest.approx(from_file["probability"]),
    }


def test_bad_paths(filtra, class_run, tmp_path):
    assert "no images" in filtra("predict", class_run, ".", status=2).err
    assert "no file or folder" in filtra("predict", class_run, "gone.png", status=2).err
    (tmp_path / "bad\x1b[31m.png").write_text("text")
    message = filtra("predict", class_run, ".", status=2).err
    assert "bad\\x1b[31m.png is corrupt" in message


def test_every_class_has_a_probability(filtra, class_run, direction_run, images):
    path = images / "blue/0.png"
    (row,) = filtra("predict", class_run, path, "--probabilities", "--json").json
    assert row["probabilities"].keys() == {"blue", "green [bold]", "=réd"}
    assert sum(row["probabilities"].values()) == pytest.approx(1)
    assert row["probabilities"][row["label"]] == row["probability"]
    assert "probabilities.blue" in filtra("predict", class_run, path, "--probabilities").out
    assert "gives a number" in filtra("predict", direction_run, path, "--probabilities", status=2).err


def test_a_broken_file_has_a_row_in_csv(filtra, class_run, images):
    outcome = filtra("predict", class_run, "gone.png", images / "blue/0.png", "--csv", status=2)
    broken, answered = csv.DictReader(io.StringIO(outcome.out))
    assert list(broken) == ["path", "label", "probability", "problem"]
    assert broken["label"] == ""
    assert "no file" in broken["problem"]
    assert answered["problem"] == ""
