"""That the benchmark runs and reports everything. How fast things are is no matter for a test."""

import json
import sys

import pytest
import torch
from helpers import randomise, relative_error, sets

from filtra_cli import load_model
from filtra_cli.machine import devices
from filtra_cli.runs.resolve import resolve
from filtra_cli.tools.bench import baseline, meters, networks, scaling, workloads

SMALL = [
    "bench",
    "--preset",
    "fmnist-c8-reg",
    *sets(model__width=0.06),
    "--batch-size",
    2,
    "--rounds",
    1,
    "--no-memory",
    "--no-exports",
]


def test_a_preset_beside_its_rivals(filtra):
    pytest.importorskip("e2cnn")
    result = filtra(*SMALL, "--json").json
    for key in ("train_step", "inference", "inference_single", "weights"):
        assert list(result[key]) == ["filtra", "dense", "plain", "e2cnn"]
        assert min(result[key].values()) > 0
    assert set(result["step_operations"]) == {"filtra", "dense", "spectral", "plain", "e2cnn"}
    assert result["step_operations"]["dense"] > result["operations"]["dense"]
    assert result["weights"]["plain"] > 8 * result["weights"]["filtra"]
    assert [list(layer["seconds"]) for layer in result["expansion"]] == [["filtra", "e2cnn"]] * 8


@pytest.mark.parametrize("name", ["regress", "objects"])
def test_a_run_is_timed_with_its_own_network_and_size(filtra, trained, name):
    run = trained(name)
    spec = load_model(run).spec
    flags = ["--batch-size", 2, "--rounds", 1, "--no-memory", "--no-exports", "--no-e2cnn", "--json"]
    result = filtra("bench", run, *flags).json
    assert result["input_size"] == [spec.channels, spec.size, spec.size]
    assert result["weights"]["filtra"] == json.loads((run / "result.json").read_text())["weights"]
    assert "not both" in filtra("bench", run, "--preset", "quickstart", status=2).err


def test_the_tables(filtra, monkeypatch):
    assert "δt backbone.conv6" in filtra(*SMALL, "--no-e2cnn").out
    monkeypatch.setattr(scaling, "SIDES", (8,))
    assert "8×8" in filtra("bench", "--large", "--rounds", 1, "--no-memory").out


def fills_300_megabytes():
    """A smaller block stays with malloc when it is freed, and the gauge counts it twice if it is not reused."""
    return lambda: torch.ones(75_000_000)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_memory_gauge_sees_a_known_allocation():
    assert 290 < meters.peak_megabytes(fills_300_megabytes, (), torch.device("cpu")) < 360


def test_a_segmenter(filtra):
    flags = [*sets(data__size=8), "--batch-size", 2, "--rounds", 1, "--no-memory", "--no-e2cnn", "--json"]
    result = filtra("bench", "--preset", "segment", *flags, "--no-exports").json
    assert min(*result["train_step"].values(), *result["forward_backward"].values()) > 0


def test_exports_and_a_reduced_precision(filtra, monkeypatch):
    monkeypatch.setattr(devices, "_cpu_multiplies_bfloat16", lambda: True)
    flags = [*sets(model__channels="8,8", model__pool_after="1"), "--batch-size", 2, "--rounds", 1, "--no-memory"]
    rows = filtra("bench", "--preset", "quickstart", *flags, "--no-e2cnn").out.splitlines()
    table = [row for row in rows if not row.startswith("In the ONNX rows")]
    ratios = {words: [row.count("×") for row in table if words in row] for words in ("bfloat16", "ONNX")}
    assert ratios == {"bfloat16": [1, 1, 1], "ONNX": [2, 2, 2]}


@pytest.mark.parametrize(("group", "last_layer"), [("d8", {"filtra": 0.62e-3, "e2cnn": 0.91e-3}), ("c8", None)])
def test_the_papers_times_stand_only_beside_the_papers_network(monkeypatch, group, last_layer):
    monkeypatch.setattr(networks, "median_seconds", lambda works, *_: dict.fromkeys(works, 1.0))
    network = workloads.build_variant(resolve(f"kmnist-{group}-reg"), "filtra")
    rows = networks.expansion_times({"filtra": network}, torch.device("cpu"), 1)
    by_layer = {row["layer"]: row["paper_seconds"] for row in rows}
    assert by_layer["backbone.conv6"] == pytest.approx(last_layer)


def test_the_ordinary_network_answers_alike_with_its_norms_folded():
    network = randomise(workloads.build_variant(resolve("images", None, {"model.width": 0.25}), "plain"))
    folded = baseline.fold_norms(network)
    x = torch.rand(2, network.spec.channels, 32, 32)
    assert not any(isinstance(layer, torch.nn.BatchNorm2d) for layer in folded.backbone.modules())
    assert relative_error(folded(x), network(x)) < 1e-4
