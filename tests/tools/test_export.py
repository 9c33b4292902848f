import hashlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from helpers import FIXTURES, ROOT, randomise, relative_error, sets
from safetensors import safe_open
from torch import nn

from filtra_cli import build_model, load_model
from filtra_cli.errors import InputError
from filtra_cli.nn import to_plain
from filtra_cli.tools.export import exporter, onnx_format, pt2_format, tracing

NETWORKS = {
    "cifar10-d8-cls": {"model.width": 1, "model.depth": 16},
    "cifar10-c8-cls-conv": {"model.width": 1, "model.depth": 10},
    "mnist-d8-reg-r2conv": {"model.width": 0.1},
    "images": {"model.width": 0.3, "data.size": 100, "model.engine": "spectral"},
}


@pytest.mark.parametrize("preset", NETWORKS)
def test_every_architecture_exports(preset, tmp_path):
    network = randomise(build_model(preset, NETWORKS[preset])).eval()
    exporter.export(network, "onnx", tmp_path / "m.onnx", (34, 37))
    x = torch.rand(5, network.spec.channels, 34, 37)
    model = onnx.load(tmp_path / "m.onnx")
    assert (model.opset_import[0].version, model.ir_version) == (18, 8)
    assert relative_error(onnx_format.load(tmp_path / "m.onnx")(x), network(x)) < 1e-4


def metadata_of(path, key):
    with safe_open(path, "pt") as file:
        return json.loads(file.metadata()[key])


def steps_of(path):
    return metadata_of(path, "steps")


@pytest.mark.parametrize("preset", NETWORKS)
def test_the_networks_of_format_1_keep_to_its_steps(preset):
    """The loader in that release's manual knows only these operations, and no keyword arguments."""
    exporter.export(randomise(build_model(preset, NETWORKS[preset])), "safetensors", Path("m"), (34, 37))
    known = "add amax avg_pool2d cat conv2d flatten linear max_pool2d mean mul relu reshape".split()
    for step in steps_of("m"):
        assert step["op"] in known
        assert step.keys() == {"op", "args", "out"}


@pytest.mark.parametrize("file_format", exporter.WRITERS)
def test_a_foreign_backbone_needs_no_case(file_format):
    network = build_model("images", {"model.width": 0.25, "data.size": 16}).eval()
    x = torch.rand(3, 3, 16, 16)
    layers = [nn.Conv2d(3, 64, 3, padding=1, padding_mode="reflect"), nn.BatchNorm2d(64), nn.GELU("tanh")]
    network.backbone = randomise(nn.Sequential(*layers)).eval()
    exporter.export(network, file_format, Path("m"))
    assert relative_error(exporter.WRITERS[file_format].load(Path("m"))(x), network(x)) < 1e-5
    assert str(ROOT).encode() not in Path("m").read_bytes()


def test_norms_are_folded(filtra, class_run):
    filtra("export", class_run, "--out", "m.safetensors")
    steps = steps_of("m.safetensors")
    assert [step["op"] for step in steps[2:7]] == ["conv2d", "max_pool2d", "relu", "conv2d", "relu"]


@pytest.mark.parametrize(("name", "size"), [("class_run", 16), ("segment_run", 19)])
def test_the_documented_loaders_work_without_the_package(filtra, request, name, size):
    run = request.getfixturevalue(name)
    for file_format in ("onnx", "pt2", "safetensors"):
        filtra("export", run, "--format", file_format, "--out", f"model.{file_format}", "--size", size)
    network = load_model(run)
    images = torch.rand(5, network.spec.channels, size, size)
    np.save("images.npy", images.numpy())
    loaders = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "export.md").read_text("utf-8"), re.S)
    script = "import sys, json, numpy, torch\nsys.modules['filtra_cli'] = None\n" + "".join(
        f"images = torch.from_numpy(numpy.load('images.npy'))\n{loader}print(json.dumps([classes, outputs.tolist()]))\n"
        for loader in loaders
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert len(printed.stdout.splitlines()) == 3, printed.stderr
    for classes, outputs in map(json.loads, printed.stdout.splitlines()):
        assert tuple(classes) == network.spec.classes
        assert relative_error(torch.tensor(outputs), network(images)) < 1e-4


def test_metadata_and_names(filtra, direction_run):
    filtra("export", direction_run, "--out", "new folder/m.onnx")
    model = onnx.load("new folder/m.onnx")
    metadata = {item.key: item.value for item in model.metadata_props}
    assert metadata["export_format"] == "4"
    assert metadata["input_size"] == "[3, 16, 16]"
    assert metadata["isotropic"] == "false"
    assert json.loads(metadata["scaling"])["high"] == [255, 255, 255]
    assert (model.graph.input[0].name, model.graph.output[0].name) == ("images", "direction")


def test_an_export_records_where_it_came_from(filtra):
    def provenance(run):
        filtra("export", run, "--out", "m.safetensors")
        return [metadata_of("m.safetensors", key) for key in ("run", "step", "score", "checkpoint_sha256")]

    def sha256(path):
        return hashlib.sha256(path.read_bytes()).hexdigest()

    run = FIXTURES / "run-format-2"
    result = json.loads((run / "result.json").read_text())
    score = {"metric": "accuracy", "validation": result["val_accuracy"], "test": result["accuracy"]}
    assert provenance(run) == ["run-format-2", result["best_step"], score, sha256(run / "best.pt")]
    assert provenance(run / "last.pt") == ["run-format-2", result["steps"], None, sha256(run / "last.pt")]
    assert provenance(shutil.copy(run / "best.pt", "best.pt")) == [None, None, None, sha256(run / "best.pt")]


def test_a_wrong_export_leaves_no_file_and_spares_an_old_one(filtra, class_run, monkeypatch):
    def faulty(network, example):
        plain = to_plain(network, example)
        plain.backbone.conv1.bias.data += 0.1
        return plain

    monkeypatch.setattr(tracing, "to_plain", faulty)
    Path("old.onnx").write_text("old")
    for name in ("old.onnx", "new.safetensors"):
        assert "differs" in filtra("export", class_run, "--out", name, "--overwrite", status=1).err
    assert [(path.name, path.read_text()) for path in Path().glob("[!.]*")] == [("old.onnx", "old")]


def test_only_our_own_unchanged_export_is_replaced(filtra, class_run):
    out = Path("m.safetensors")
    out.write_text("mine")
    assert "--overwrite" in filtra("export", class_run, "--out", out, status=2).err
    assert out.read_text() == "mine"
    filtra("export", class_run, "--out", out, "--overwrite")
    filtra("export", class_run, "--out", out)
    assert steps_of(out)

    Path("predict.py").write_text("mine")
    assert "predict.py" in filtra("export", class_run, "--bundle", ".", status=2).err
    assert not Path("model.onnx").exists()


def test_an_unfinished_run_is_exported_only_by_naming_its_checkpoint(filtra, class_run):
    shutil.copytree(class_run, "stopped", ignore=shutil.ignore_patterns("result.json"))
    message = filtra("export", "stopped", "--out", "m.safetensors", status=2).err
    assert "has not finished" in message
    assert "best.pt" in message
    assert not Path("m.safetensors").exists()
    filtra("export", "stopped/best.pt", "--out", "m.safetensors")
    assert steps_of("m.safetensors")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "either --out FILE or --bundle DIR"),
        ("--out m.onnx --bundle b", "either --out FILE or --bundle DIR"),
        ("--bundle b --format pt2", "A bundle holds ONNX"),
        ("--out m.pt2 --precision int8", "is for onnx"),
        ("--out m.onnx --precision int4", "float32, float16, int8"),
        ("--out m.onnx --precision int8 --size 20", "Drop --size"),
        ("--out m.onnx --data d", "are for --precision"),
    ],
)
def test_flags_that_do_not_go_together(filtra, class_run, flags, message):
    assert message in filtra("export", class_run, *flags.split(), status=2).err


def test_bad_requests(filtra, class_run):
    assert "onnx, pt2, safetensors" in filtra("export", class_run, "--out", "m.bin", status=2).err
    assert (
        "part of the run"
        in filtra("export", class_run, "--format", "pt2", "--out", class_run / "best.pt", status=2).err
    )


@pytest.mark.parametrize(
    ("preset", "file_format", "size", "changes"),
    [
        ("fmnist-c8-cls-fast", "onnx", (28, 31), {"model.width": 0.2}),
        ("images", "onnx", (45, 90), {"model.channels": [8, 16, 8], "model.pool_after": [2]}),  # in tiles
        ("cifar10-d8-cls", "pt2", (17, 20), {"model.width": 1, "model.depth": 10}),  # with strides
        ("mnist-d8-reg", "pt2", (28, 28), {"model.width": 0.1}),  # with biases
    ],
)
def test_a_spectral_export_multiplies_matrices(preset, file_format, size, changes):
    network = randomise(build_model(preset, changes)).eval()
    path = Path(f"m.{file_format}")
    exporter.export(network, file_format, path, size, "spectral")
    x = torch.rand(5, network.spec.channels, *size)
    assert relative_error(exporter.WRITERS[file_format].load(path)(x), network(x)) < 1e-4
    if file_format == "onnx":
        model = onnx.load(path)
        shapes = {weight.name: tuple(weight.dims[2:]) for weight in model.graph.initializer}
        left = [shapes[node.input[1]] for node in model.graph.node if node.op_type == "Conv"]
        # The first layer reads no regular field, and a 1x1 layer in the head is a product already.
        assert left == {"fmnist-c8-cls-fast": [(5, 5), (1, 1)], "images": [(3, 3)]}[preset]
        assert {item.key: item.value for item in model.metadata_props}["engine"] == "spectral"
    else:
        assert "aten.matmul" in str(pt2_format.load(path).graph)


def test_a_spectral_segmenter_has_one_size(filtra, pairs):
    flags = sets(model__channels="8,16", model__scalars="0", data__size=8)
    filtra("train", "--data", pairs, *flags, "--max-steps", 1, "--out", "run")
    done = filtra("export", "run", "--engine", "spectral", "--out", "m.pt2", "--json")
    extra = {"metadata.json": ""}
    torch.export.load("m.pt2", extra_files=extra)
    assert done.json["engine"] == "spectral"
    assert "--size" in done.err
    assert json.loads(extra["metadata.json"])["size_multiple"] == "null"


def test_a_spectral_export_is_refused_where_there_is_none(filtra, class_run):
    assert "onnx and pt2" in filtra("export", class_run, "--engine", "spectral", "--out", "m.safetensors", status=2).err
    assert "dense, spectral" in filtra("export", class_run, "--engine", "fast", "--out", "m.onnx", status=2).err
    with pytest.raises(InputError, match="No layer"):
        exporter.export(build_model("quickstart", {"model.group": "c3"}), "pt2", Path("m.pt2"), engine="spectral")
    assert not list(Path().iterdir())
