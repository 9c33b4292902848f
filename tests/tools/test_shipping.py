"""An ONNX export in place of its run: in `predict` and `eval`, in a bundle, and with fewer bits."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import TASKS, call
from filelock import FileLock
from helpers import FIXTURES, ROOT
from PIL import Image

from filtra_cli import load_model, predict
from filtra_cli.errors import FiltraError
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks import tiles
from filtra_cli.tasks.build import build_network, task_of
from filtra_cli.tasks.onnx_runner import OnnxRunner
from filtra_cli.tasks.torch_runner import TorchRunner
from filtra_cli.tools.export import bundle, exporter, onnx_format
from filtra_cli.tools.export.precision import converted

# Runs a script as if only the packages of a bundle's requirements were installed.
WITHOUT_TORCH = """
import os, runpy, sys
sys.modules.update(dict.fromkeys("torch filtra_cli onnx matplotlib typer rich".split()))
os.environ.pop("ORT_DISABLE_TELEMETRY")
def require_no_telemetry(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"
sys.addaudithook(require_no_telemetry)
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.fixture(scope="session")
def exported(trained):
    """A task's model.onnx beside its predict.py, made once for all tests and workers."""

    def folder_of(name):
        run = trained(name)
        folder = run.with_name(f"{name}-bundle")
        with FileLock(f"{folder}.lock"):
            if not (folder / "predict.py").exists() and name == "segment":
                # A U-Net's bundle takes four exports. That of objects has them, and this one stands for `--out`.
                assert call("export", run, "--out", folder / "model.onnx") == 0
                script = bundle.script(task_of(load_model(run)).predictor_type)
                (folder / "predict.py").write_text(script, "utf-8")
            if not (folder / "predict.py").exists():
                assert call("export", run, "--bundle", folder) == 0
        return folder

    return folder_of


def some_images(example, count=3):
    return [path for path in sorted(example.data.rglob("*.png")) if "masks" not in path.parts][:count]


def run_bundle(folder, *arguments, status=0):
    command = [sys.executable, "-c", WITHOUT_TORCH, folder / "predict.py", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def approximately(value):
    """A JSON value whose floats compare equal but for rounding."""
    if isinstance(value, dict):
        return {key: approximately(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(approximately, value))
    return pytest.approx(value, rel=1e-3, abs=1e-3) if isinstance(value, float) else value


@pytest.mark.parametrize("name", TASKS)
def test_an_export_and_its_script_give_the_rows_of_the_run(filtra, example, trained, exported, name):
    arguments = some_images(example(name))
    if name == "segment":
        arguments += ["--out", "masks"]
    expected = approximately(filtra("predict", trained(name), *arguments, "--json").json)
    assert filtra("predict", exported(name) / "model.onnx", *arguments, "--json").json == expected
    assert run_bundle(exported(name), *arguments) == expected


@pytest.mark.parametrize("name", TASKS)
def test_an_export_is_scored_on_the_test_images_of_its_run(filtra, example, trained, exported, name):
    model = exported(name) / "model.onnx"
    result = json.loads((trained(name) / "result.json").read_text())
    metric = TASKS[name].primary_metric.metric
    again = filtra("eval", model, "--data", example(name).data, "--plots", ".", "--json").json
    assert again["samples"] == result["samples"]
    assert again[metric] == pytest.approx(result[metric], abs=0.5)
    assert "--data" in filtra("eval", model, status=2).err
    assert str(example(name).data.parent).encode() not in model.read_bytes()


def test_a_bundle_reports_a_bad_file_and_answers_for_the_others(example, exported):
    Path("broken.png").write_text("no image")
    paths = ["broken.png", *some_images(example("classify"), 1)]
    broken, good = run_bundle(exported("classify"), *paths, "--probabilities", status=2)
    assert broken["problem"]
    assert good["probabilities"][good["label"]] == good["probability"]


def test_a_bundle_names_its_requirements(exported):
    lines = (exported("objects") / "requirements.txt").read_text().split()
    names = {line.partition("==")[0] for line in lines}
    assert names >= {"onnxruntime", "numpy", "scipy", "pillow"}
    assert not names & {"torch", "onnx", "matplotlib"}


@pytest.mark.parametrize("shape", [(90, 84), (90, 85), (91, 84), (91, 85), (1, 2)])
def test_a_bundle_of_a_u_net_is_exact_in_tiles_at_any_size(trained, exported, monkeypatch, shape):
    class Scene:
        moments = np.array([[0.2], [0.01]])  # not the pixels' own

        def window(self, rows, cols):
            return np.random.RandomState(0).rand(1, *shape).astype(np.float32)[:, rows, cols]

    Scene.shape = shape
    monkeypatch.setattr(tiles, "TILE_VALUES", 20_000)
    expected = tiles.fields_of(load_model(trained("objects")), Scene())
    runner = OnnxRunner((exported("objects") / "model.onnx").read_bytes(), "")
    np.testing.assert_allclose(tiles.fields_of(runner, Scene()), expected, atol=1e-4 * np.abs(expected).max())


def test_a_graph_for_even_sides_alone_would_not_pass_for_a_bundle(trained, exported):
    runner = onnx_format.runner_for(onnx_format.read(exported("segment") / "model.onnx"), "")
    with pytest.raises(FiltraError, match="differs from the network"):
        exporter.require_same_on_tiles(load_model(trained("segment")), runner)


def test_a_pretrained_u_net_keeps_its_padding_for_a_bundle():
    settings = {"task": "segment", "model.pretrained": "test_resnet", "model.channels": [4, 4, 4], "data.size": 16}
    network = build_network(resolve(None, None, settings)).eval()
    exporter.export(network, "onnx", Path("m.onnx"), any_size=True)
    exporter.require_same_on_tiles(network, onnx_format.runner_for(onnx_format.read(Path("m.onnx")), ""))


def test_int8_is_reported_beside_float32(filtra, class_run, images):
    result = filtra("export", class_run, "--out", "m.onnx", "--precision", "int8", "--json").json
    trained = json.loads((class_run / "result.json").read_text())
    full, small = result["precisions"].values()
    assert result["val_samples"] == trained["val_samples"]
    assert full["val_accuracy"] == trained["val_accuracy"]
    assert small["val_accuracy"] > full["val_accuracy"] - 15
    assert small["bytes"] == Path("m.onnx").stat().st_size < full["bytes"]
    assert full["quarter_turn_error"] < 1e-4
    assert filtra("eval", "m.onnx", "--data", images, "--json").json["samples"] == trained["samples"]


@pytest.mark.parametrize(("precision", "tolerance"), [("float16", 0.01), ("int8", 0.1)])
@pytest.mark.parametrize("name", ["regress", "segment"])
def test_fewer_bits_give_nearly_the_same_outputs(trained, exported, name, precision, tolerance):
    network = load_model(trained(name))
    images = np.random.RandomState(0).rand(1, network.spec.channels, *[network.spec.size] * 2).astype(np.float32)
    moments = np.repeat([[[0.5], [0.1]]], network.spec.channels, 2) if network.per_pixel else None
    model = converted(onnx_format.read(exported(name) / "model.onnx"), precision, [images])
    runner = onnx_format.runner_for(model, "")
    expected = TorchRunner(network).infer(images, moments)
    error = np.abs(runner.infer(images, moments) - expected).max() / np.abs(expected).max()
    assert runner.metadata["precision"] == precision
    assert 0 < error < tolerance


def test_files_that_cannot_stand_for_a_run(filtra, example):
    [image] = some_images(example("classify"), 1)
    shutil.copy(image, "image.onnx")
    assert "not an ONNX file" in filtra("predict", "image.onnx", image, status=2).err
    assert "Cannot read" in filtra("predict", "missing.onnx", image, status=2).err
    assert "Export the run again" in filtra("predict", FIXTURES / "exports-format-3/model.onnx", image, status=2).err


def rules_of_the_manual(folder, image):
    """The names that docs/export.md defines, for the export in this folder and a Pillow image."""
    names = {"metadata": onnx_format.metadata_of(onnx_format.read(folder / "model.onnx"))}
    names["values"] = np.atleast_3d(image).transpose(2, 0, 1)[None]
    for code in re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "export.md").read_text("utf-8"), re.S):
        exec(code, names)
    return names


@pytest.mark.parametrize("name", ["classify", "measured_direction"])
@pytest.mark.parametrize("size", [(57, 40), (9, 14), (33, 33)])
def test_the_manual_resizes_as_predict_does(example, trained, exported, name, size):
    image = Image.open(some_images(example(name), 1)[0]).resize(size)
    rules = rules_of_the_manual(exported(name), image)
    runner = OnnxRunner((exported(name) / "model.onnx").read_bytes(), "")
    [outputs] = runner.infer(rules["resized"](rules["images"][0])[None])
    row = predict(trained(name), np.asarray(image))
    if name == "classify":
        assert np.exp(outputs).max() / np.exp(outputs).sum() == pytest.approx(row["probability"], abs=1e-4)
    else:
        assert np.degrees(np.arctan2(-outputs[0], outputs[1])) % 360 == pytest.approx(row["angle_deg"], abs=0.02)


def test_the_manual_decodes_objects_as_predict_does(example, trained, exported):
    runner = OnnxRunner((exported("objects") / "model.onnx").read_bytes(), "")
    for path in some_images(example("objects"), 6):
        rules = rules_of_the_manual(exported("objects"), Image.open(path))
        [fields] = runner.infer(rules["images"])
        expected = predict(trained("objects"), path)["mask"]
        assert expected.max() > 0
        np.testing.assert_array_equal(rules["objects"](fields), expected)
