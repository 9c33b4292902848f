import json
import shutil
from pathlib import Path

import format1_data
import format3_data
import format4_data
import numpy as np
import pytest
import torch
from helpers import FIXTURES, MakesAFolder, save

from filtra_cli import files, load_model, predict

RUN = FIXTURES / "run-format-1"


def read_json(path):
    return json.loads(path.read_text())


def test_a_format_1_checkpoint_gives_its_recorded_outputs():
    images = torch.from_numpy(np.random.RandomState(0).rand(2, 1, 28, 28)).float()
    expected = torch.tensor(json.loads((FIXTURES / "run-format-1-outputs.json").read_text()))
    network = load_model(RUN)
    assert not network.training
    torch.testing.assert_close(network(images), expected, rtol=1e-4, atol=1e-5)


def test_a_format_1_run_folder_is_reported_evaluated_and_resumed(filtra):
    run = shutil.copytree(RUN, "run")
    recorded = read_json(RUN / "result.json")
    assert filtra("report", run, "--json").json[0]["mean"] == recorded["accuracy"]
    assert filtra("eval", run, "--json").json["loss"] == pytest.approx(recorded["loss"], rel=1e-4)
    assert filtra("train", "--resume", run, "--epochs", 3, "--json").json["steps"] > recorded["steps"]


@pytest.mark.parametrize("name", ["run-format-1-pictures", "run-format-1-arrays", "run-format-2"])
def test_a_stored_run_reads_and_scales_its_pixels_as_it_did(filtra, name):
    format1_data.write()
    run = shutil.copytree(FIXTURES / name, "run")
    recorded = read_json(FIXTURES / name / "result.json")
    data = recorded["config"]["data"]["path"]
    rows = {row["path"]: row for row in filtra("predict", run, "pictures", "arrays.npz", "--json").json}
    for path, (label, probability) in read_json(FIXTURES / f"{name}-outputs.json").items():
        assert rows[path]["label"] == label
        assert rows[path]["probability"] == pytest.approx(probability, abs=1e-5)
    shutil.copy("run/best.pt", "alone.pt")
    for arguments in ([run, "--data", data], ["alone.pt", "--data", data]):
        assert filtra("eval", *arguments, "--json").json["loss"] == pytest.approx(recorded["loss"], rel=1e-4)
    filtra("train", "--resume", run, "--data", data, "--epochs", 3)
    assert filtra("eval", run, "--json").json["samples"] == 5
    assert load_model(run).spec == load_model(FIXTURES / name).spec
    assert load_model(run).config.train.balance == ("auto" if name.endswith("2") else "never")


def test_a_format_1_run_is_given_the_scaling_that_it_works_by():
    of_images = load_model(FIXTURES / "run-format-1-pictures").spec.scaling
    assert (of_images.shared, of_images.rule) == ((0, 255), "type")
    of_arrays = load_model(FIXTURES / "run-format-1-arrays").spec.scaling
    stored_range = torch.load(FIXTURES / "run-format-1-arrays/best.pt")["spec"]["value_range"]
    assert (of_arrays.shared, of_arrays.rule) == (stored_range, "numbers")


@pytest.mark.parametrize("task", ["segment", "regress", "antialias", "pretrained", "pretrained-segment"])
def test_a_format_2_checkpoint_gives_its_recorded_outputs(task):
    size = (13, 14) if task == "antialias" else (5, 6)  # large enough to show the width of a mask's edge
    images = torch.from_numpy(np.random.RandomState(0).rand(1, 1, *size)).float()
    expected = json.loads((FIXTURES / "checkpoints-format-2/outputs.json").read_text())[task]
    outputs = load_model(FIXTURES / f"checkpoints-format-2/{task}.pt")(images)
    torch.testing.assert_close(outputs, torch.tensor(expected), rtol=1e-4, atol=1e-5)


def close(value):
    return pytest.approx(value, rel=5e-3)


def test_a_format_3_run_knows_its_areas_and_finds_the_same_objects(filtra):
    format3_data.write()
    run = shutil.copytree(FIXTURES / "run-format-3", "run")
    recorded = read_json(Path("run/result.json"))
    expected = read_json(FIXTURES / "run-format-3-outputs.json")
    (row,) = filtra("predict", run, "scene.tif", "--out", "out", "--json").json
    objects = [[item[key] for key in ("label", "area", "x", "y", "probability")] for item in row["objects"]]
    assert expected
    assert objects == [[label, *map(close, numbers)] for label, *numbers in expected]
    data = "--data", "scene.tif", "--labels", "scene.geojson"
    again = filtra("eval", run, *data, "--json").json
    assert again["left_out"]["used for training"] == recorded["train_samples"]
    assert (again["f1"], again["loss"]) == pytest.approx((recorded["f1"], recorded["loss"]), rel=1e-3)
    resumed = filtra("train", "--resume", run, *data, "--epochs", 31, "--json").json
    assert resumed["steps"] == recorded["steps"] // 30 * 31
    assert resumed["first_loss"] == recorded["first_loss"]
    assert resumed["train_samples"] == recorded["train_samples"]
    assert resumed["samples"] == recorded["samples"]
    assert resumed["loss"] == pytest.approx(recorded["loss"], rel=0.05)


@pytest.mark.parametrize("task", ["angles", "multilabel"])
def test_a_format_3_checkpoint_gives_its_recorded_answer(filtra, task):
    save("x.png", np.random.RandomState(0).randint(0, 256, (9, 14, 3)).astype(np.uint8))
    expected = json.loads((FIXTURES / "checkpoints-format-3/outputs.json").read_text())[task]
    (row,) = filtra("predict", FIXTURES / f"checkpoints-format-3/{task}.pt", "x.png", "--json").json
    assert row.pop("problem") is None
    assert row == {key: value if key in ("path", "labels") else close(value) for key, value in expected.items()}


def test_a_format_4_run_matches_channels_pixel_size_and_exposure(filtra):
    format4_data.write()
    format4_data.write_new()
    run = shutil.copytree(FIXTURES / "run-format-4", "run")
    recorded = read_json(Path("run/result.json"))
    expected = read_json(FIXTURES / "run-format-4-outputs.json")
    (row,) = filtra("predict", run, "new.tif", "--json").json
    objects = [[item[key] for key in ("area", "x", "y", "probability", "mean_1")] for item in row["objects"]]
    assert len(expected) == 4
    assert objects == [close(numbers) for numbers in expected]
    assert filtra("eval", run, "--data", "wells", "--json").json["loss"] == pytest.approx(recorded["loss"], rel=1e-3)
    resumed = filtra("train", "--resume", run, "--data", "wells", "--epochs", 21, "--json").json
    assert resumed["steps"] == recorded["steps"] // 20 * 21
    assert resumed["first_loss"] == recorded["first_loss"]


def test_a_format_4_checkpoint_scales_vectors_as_it_did():
    image = np.random.RandomState(1).randn(11, 14, 3).astype(np.float32)
    expected = read_json(FIXTURES / "checkpoints-format-4/outputs.json")["vectors"]
    row = predict(FIXTURES / "checkpoints-format-4/vectors.pt", image, probabilities=True)
    assert row["probabilities"] == pytest.approx(expected, abs=1e-5)


def test_a_checkpoint_names_no_folder_of_the_machine(filtra, tmp_path):
    format1_data.write()
    data = Path(shutil.copytree("pictures", tmp_path / "private-name" / "tiles"))
    rows = [f"{path.relative_to(data)},{path.parent.name}\n" for path in sorted(data.rglob("*.png"))]
    (data / "labels.csv").write_text("file,label\n" + "".join(rows))
    flags = ["--data", data, "--labels", data / "labels.csv", "--set", "model.width=0.1", "--max-steps", 1, "--json"]
    filtra("train", *flags, "--out", "private-name/first")
    filtra("train", *flags, "--init", "private-name/first", "--out", "run")
    result = filtra("train", "--resume", "run", "--max-steps", 2, "--json").json
    assert result["steps"] == 2
    for name in ("best.pt", "last.pt"):
        assert b"private-name" not in Path("run", name).read_bytes()
        assert tmp_path.name.encode() not in Path("run", name).read_bytes()
    assert load_model("run").config.data.path == str(data)
    assert filtra("eval", "run", "--json").json["loss"] == pytest.approx(result["loss"])

    sent = shutil.copy("run/best.pt", "sent.pt")
    assert "tiles" in filtra("eval", sent, status=2).err
    moved = shutil.move(data, "elsewhere")
    assert filtra("eval", sent, "--data", moved, "--json").json["loss"] == pytest.approx(result["loss"])
    filtra("train", "--data", moved, "--init", sent, "--max-steps", 1, "--out", "tuned")
    assert load_model("tuned").spec.classes == ("a", "b")


def test_loading_leaves_the_random_state_alone():
    before = torch.get_rng_state()
    load_model(RUN / "last.pt")
    assert torch.equal(before, torch.get_rng_state())


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[data.index(torch.load(path)["weights"]["head.hidden.weight"].numpy().tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flip_a_byte, "corrupt"),
        (lambda path: path.write_text("some text"), "not a filtra checkpoint"),
        (lambda path: torch.save({"weight": torch.ones(1)}, path), "not a filtra checkpoint"),
        (lambda path: torch.save(torch.load(path) | {"training": MakesAFolder()}, path), "not a filtra checkpoint"),
        (lambda path: torch.save(torch.load(path) | {"format": 99}, path), "format 99, newer"),
        (lambda path: torch.save(torch.load(path) | {"weights": {}}, path), "do not fit"),
        (Path.unlink, "no run folder or checkpoint"),
    ],
)
def test_a_bad_checkpoint_is_refused_by_name(filtra, damage, words):
    path = Path(shutil.copy(RUN / "best.pt", "model.pt"))
    damage(path)
    message = filtra("eval", path, status=2).err
    assert words in message
    assert "model.pt" in message
    assert not Path("ran").exists()


def test_a_file_that_a_windows_reader_holds_is_replaced_once_it_is_free(monkeypatch):
    refusals_left = 3
    replace = Path.replace
    path = Path("last.pt")

    def as_on_windows(staged, target):
        nonlocal refusals_left
        if refusals_left:
            refusals_left -= 1
            error = PermissionError(13, "Access is denied")
            error.winerror = 5
            raise error
        replace(staged, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    files.write_text(path, "new")
    refusals_left = 1000
    monkeypatch.setattr(files, "PATIENCE_SECONDS", 0.1)
    with pytest.raises(files.WriteError, match="Access is denied"):
        files.write_text(path, "newer")
    assert path.read_text() == "new"
