"""The lifting layer, and pretrained backbones on small random weights."""

import hashlib
import http.server
import re
import shutil
import sys
import threading
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
from helpers import ROOT, at_step, randomise, relative_error, same_weights, sets, spotted, torchrun
from huggingface_hub import constants, hf_hub_url
from safetensors.torch import save_file
from torch import nn

from filtra_cli import build_model, check_equivariance, load_model
from filtra_cli.data.datasets import load_dataset
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.errors import FiltraError, InputError, Interrupted
from filtra_cli.io.images import ImageData
from filtra_cli.models.filters import lifted_grid
from filtra_cli.models.network import convolutions
from filtra_cli.nn import FieldType, GroupPool, Lift
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks import tiles
from filtra_cli.tasks.build import build_network, labels_of
from filtra_cli.tasks.scoring import score
from filtra_cli.tools.export import exporter, onnx_format
from filtra_cli.tools.export.exporter import export

NAME = "test_efficientnet"  # timm's smallest, which has depthwise filters and squeeze-and-excitation


def plain_module():
    return nn.Sequential(nn.Conv2d(2, 3, 4, 3, 1), nn.BatchNorm2d(3), nn.ReLU(), nn.ZeroPad2d((0, 1, 0, 1)))


@pytest.mark.parametrize("group", ["c2", "c4", "d1", "d2", "d4"])
@pytest.mark.parametrize("size", [12, 13, (11, 18)])
def test_a_lifted_module_is_exact_and_holds_the_plain_one(group, size):
    layer = randomise(Lift(plain_module(), FieldType.trivial(group, 2), 3)).double().eval()
    report = check_equivariance(layer, size=size)
    assert report.passed
    assert report.conclusive
    assert report.grid_error < 1e-12
    x = torch.rand(2, 2, 11, 18, dtype=torch.float64)
    torch.testing.assert_close(layer(x)[:, :3], layer.module(x))


def test_one_copy_costs_one_pass_and_is_right_on_average():
    layer, seen = Lift(nn.Conv2d(2, 3, 4, 3), FieldType.trivial("d4", 2), 3, one_copy=True), []
    x, mean = torch.rand(5, 2, 10, 13), GroupPool(layer.out_type, "mean")
    whole = layer.eval()(x)
    layer.module.register_forward_hook(lambda _, inputs, __: seen.append(len(inputs[0])))
    draws = {round(float(draw.sum()), 3): draw for draw in (layer.train()(x).detach() for _ in range(80))}
    assert set(seen) == {5}
    assert len(draws) == 8
    torch.testing.assert_close(sum(map(mean, draws.values())) / 8, mean(whole))


def test_what_cannot_be_lifted_is_refused():
    with pytest.raises(InputError, match="C8 has other angles"):
        Lift(nn.Identity(), FieldType.trivial("c8"), 1)
    with pytest.raises(InputError, match="trivial fields"):
        Lift(nn.Identity(), FieldType.regular("c4"), 4)
    with pytest.raises(InputError, match=r"must give \(batch, 2\)"):
        Lift(nn.Identity(), FieldType.trivial("c4"), 2)(torch.rand(1, 1, 4, 4))


@pytest.fixture(scope="module")
def state():
    torch.manual_seed(1)
    return randomise(timm.create_model(NAME)).state_dict()


@pytest.fixture(scope="module")
def weights(state, tmp_path_factory):
    torch.save(state, path := tmp_path_factory.mktemp("weights") / "w.pth")
    return path


def start(weights, **changes):
    return build_model("images-pretrained", {"model.pretrained": NAME, "model.weights": weights, **changes})


def flags(weights):
    small = sets(data__size=32, train__batch_size=8, train__lr=0.01, train__precision="float32")
    return ["train", "--preset", "images-pretrained", *sets(model__pretrained=NAME, model__weights=weights), *small]


@pytest.mark.parametrize("task", ["classify", "direction", "regress", "segment"])
@pytest.mark.parametrize("name", ["tf_efficientnet_lite0", "test_resnet", "test_convnext", "test_vit"])
def test_every_task_is_exact_on_every_kind_of_model(name, task):
    changes = {"task": task, "model.pretrained": name, "model.channels": "8,8,8,8,8", "data.channels": 5}
    network = randomise(build_network(resolve("images-pretrained", None, changes)))
    report = check_equivariance(network, size=(9, 37))
    assert report.passed, report.reason


def test_the_plain_network_fails_the_check(weights):
    assert not check_equivariance(start(weights, **{"model.conv": "vanilla"})).passed


SAVED = {
    "safetensors": lambda state, path: save_file(state, path),
    "wrapped": lambda state, path: torch.save({"state_dict": {f"module.{k}": v for k, v in state.items()}}, path),
    "timm": lambda state, path: torch.save({"state_dict": state, "args": Namespace(lr=0.1), "epoch": 3}, path),
    "renamed": lambda state, path: torch.save({f"t{n}": v for n, v in enumerate(state.values())}, path),
    "old": lambda state, path: torch.save(state, path, _use_new_zipfile_serialization=False),
}


@pytest.mark.parametrize("form", SAVED)
def test_the_weights_arrive_however_they_were_saved(state, form):
    SAVED[form](state, "w")
    model = start("w").backbone[0].module.model
    assert all(torch.equal(tensor, state[key]) for key, tensor in model.state_dict().items())


@pytest.mark.parametrize("bands", [1, 2, 4, 13])
def test_other_bands_see_a_grey_image_as_colour_did(weights, bands):
    grey = torch.rand(2, 1, 32, 32)
    colour, other = (
        start(weights, **{"data.channels": n}).eval().backbone(grey.expand(-1, n, -1, -1)) for n in (3, bands)
    )
    assert relative_error(other, colour) < 1e-5


def test_weights_that_are_not_all_there_are_an_error(filtra, images, state):
    torch.save({key: tensor for key, tensor in state.items() if key != "bn1.bias"}, "short")
    torch.save(timm.create_model("test_resnet").state_dict(), "other")
    torch.save(state | {"bn1.bias": state["bn1.bias"] / 0 * 0}, "nan")
    Path("text").write_text("hello")
    causes = {
        "short": "no bn1.bias",
        "other": "not those of",
        "nan": "NaN",
        "text": "no state dict",
        "gone": "Cannot read",
    }
    for name, cause in causes.items():
        assert cause in filtra(*flags(name), "--data", images, "--out", "run", status=2).err
        assert not Path("run").exists()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "FILTRA_OFFLINE is set.*model.weights"),
        ({"model.group": "d8"}, "d8 has other angles"),
        ({"model.pretrained": "resnet81"}, "no model 'resnet81'. Did you mean"),
        ({"model.pretrained": "hf-hub:timm/resnet18"}, "no model"),
        ({"model.pretrained": "resnet18.untold"}, "cannot make"),
        ({"model.pretrained": True}, "must be text|name of a timm model"),
        ({"model.pretrained": None, "model.weights": "w"}, "Name it in model.pretrained"),
    ],
)
def test_bad_settings_are_named(changes, words):
    with pytest.raises(InputError, match=words):
        build_model("images-pretrained", changes)


def test_without_timm_the_install_command_is_given(monkeypatch):
    monkeypatch.setitem(sys.modules, "timm", None)
    with pytest.raises(InputError, match=r"pip install .*\[pretrained\]"):
        build_model("images-pretrained")


def test_weights_are_downloaded_once_and_never_when_offline(state, monkeypatch, tmp_path):
    save_file(state, "served")
    data, asked = Path("served").read_bytes(), []

    class Hub(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked.append(self.path)
            self.send_response(200 if self.path.startswith(f"/timm/{NAME}") else 404)
            for header in {"ETag": hashlib.sha256(data).hexdigest(), "X-Repo-Commit": "a" * 40}.items():
                self.send_header(*header)
            self.send_header("Content-Length", len(data))
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(data)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(constants, "ENDPOINT", address)
        monkeypatch.setattr(
            constants, "HUGGINGFACE_CO_URL_TEMPLATE", address + "/{repo_id}/resolve/{revision}/{filename}"
        )
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
        assert hf_hub_url("a/b", "c").startswith(address)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        with pytest.raises(InputError, match="FILTRA_OFFLINE"):
            start(None)
        assert not asked
        monkeypatch.setenv("FILTRA_OFFLINE", "0")
        with pytest.raises(FiltraError, match=r"Cannot download .*model\.weights"):
            start(None, **{"model.pretrained": "test_resnet"})
        start(None)
        asked.clear()
        for offline in "01":
            monkeypatch.setenv("FILTRA_OFFLINE", offline)
            assert torch.equal(start(None).backbone[0].module.model.bn1.bias, state["bn1.bias"])
            assert not asked
        server.shutdown()


def test_a_run_learns_and_then_needs_no_weights_file(filtra, images, weights):
    shutil.copy(weights, "w")
    result = filtra(*flags("w"), "--data", images, "--epochs", 8, "--out", "run", "--json").json
    Path("w").unlink()
    assert result["accuracy"] == filtra("eval", "run", "--json").json["accuracy"] == 100
    assert filtra("check-equivariance", "run", "--size", "31x40", "--json").json["passed"]
    for ending in ("onnx", "pt2", "safetensors"):
        filtra("export", "run", "--out", f"m.{ending}")
    filtra("visualize-filters", "run", "--out", "f.png")
    filtra("visualize-filters", "run", "--out", "f.gif", "--animate", images / "blue/0.png")
    grid = lifted_grid(network := load_model("run"), next(iter(convolutions(network).values())))
    assert np.array_equal(grid[:, 1], np.rot90(grid[:, 0], 1, (1, 2)))
    filtra("train", "--init", "run", "--data", images, "--task", "direction", "--max-steps", 1, "--out", "tuned")
    tuned = load_model("tuned").config
    assert (tuned.model.pretrained, tuned.preset) == (NAME, "images-pretrained")


def test_a_resumed_run_equals_an_unbroken_one(filtra, images, weights, monkeypatch):
    command = [*flags(weights), "--data", images, "--epochs", 2, *sets(train__average=0.9, train__precision="mixed")]
    filtra(*command, "--out", "whole")

    def stop(_):
        raise Interrupted("Stopped.", 2)

    at_step(monkeypatch, 8, stop)
    filtra(*command, "--out", "broken", status=130)
    filtra("train", "--resume", "broken")
    assert same_weights("whole/last.pt", "broken/last.pt")


def test_two_ranks_score_the_network_that_they_keep(filtra, images, weights):
    result = torchrun(*flags(weights), "--data", images, "--epochs", 1, "--out", "run", *sets(data__val_fraction=0.4))
    network = load_model("run")
    logged = float(Path("run/metrics.csv").read_text().splitlines()[-1].split(",")[-2])
    assert result["ranks"] == 2
    assert score(network, load_dataset(network.config, labels_of(network.config)).val).loss == pytest.approx(
        logged, rel=1e-5
    )


def test_many_bands_regress(filtra, weights):
    x = spotted(bands=5)
    np.savez("x.npz", x=x, y=x[..., -1].sum((1, 2)))
    result = filtra(*flags(weights), "--data", "x.npz", "--task", "regress", "--epochs", 15, "--json").json
    assert result["r2"] > 0.5
    assert result["preset"] == "images-pretrained"


def test_masks_are_recognised_and_the_export_takes_any_size(filtra, pairs, weights):
    result = filtra(*flags(weights), "--data", pairs, "--max-steps", 40, "--out", "run", "--json").json
    assert result["dice"] > 80
    assert result["preset"] == "images-pretrained"
    filtra("export", "run", "--out", "m.onnx")
    x = torch.rand(2, 1, 24, 56)
    assert relative_error(onnx_format.load(Path("m.onnx"))(x), load_model("run")(x)) < 1e-4


def in_tiles(network, image):
    stitched = torch.full((1, 10, *image.shape[1:]), torch.nan, dtype=torch.float64)
    pieces = list(tiles.run_tiles(network, Scaled(ImageData("", np.ascontiguousarray(image)), network.spec)))
    for rows, cols, outputs in pieces:
        stitched[..., rows, cols] = torch.as_tensor(outputs)
    assert len(pieces) > 1
    return stitched


@torch.no_grad()
@pytest.mark.parametrize("name", ["tf_efficientnet_lite0", "efficientnet_b0"])
def test_tiles_rotate_exactly_and_leave_no_seams_without_global_layers(name, monkeypatch):
    monkeypatch.setattr(tiles, "TILE_VALUES", 32 * 48**2)
    changes = {"task": "segment", "model.pretrained": name, "model.channels": "4,8,8", "model.standardise": "dataset"}
    network = randomise(build_network(resolve("images-pretrained", None, changes))).double().eval()
    image = np.random.default_rng(0).integers(0, 256, (3, 13, 171), np.uint8)
    stitched = in_tiles(network, image)
    assert relative_error(in_tiles(network, np.rot90(image, 3, (1, 2))), stitched.rot90(3, (2, 3))) < 1e-12
    seams = relative_error(stitched, network(torch.from_numpy(image / np.float32(255))[None].double()))
    assert (seams < 1e-7) == (name != "efficientnet_b0")


@pytest.mark.parametrize("task", ["direction", "segment"])
def test_the_default_model_exports(task):
    shallow = {"data.size": 32, "model.pretrained_stride": 4, "model.channels": "4,4,4"}
    network = randomise(build_network(resolve("images-pretrained", None, {"task": task, **shallow})))
    assert exporter.export(network, "pt2", Path("m.pt2")) < 1e-4


def test_the_encoder_computes_what_timm_does():
    model, x = randomise(timm.create_model("tf_efficientnet_lite0")).eval(), torch.rand(2, 3, 32, 48)
    torch.save(model.state_dict(), "w")
    settings = {"model.pretrained": "tf_efficientnet_lite0", "model.weights": "w"}
    encoder = build_model("images-pretrained", settings).eval().backbone[0].module
    assert relative_error(encoder(x), model.forward_intermediates(x, intermediates_only=True)[-2]) < 1e-5


def network_on(name, **changes):
    return build_network(resolve("images", None, {"model.pretrained": name, "data.size": 32, **changes})).eval()


def test_a_transformer_keeps_its_final_norm_unless_an_old_run_had_none():
    encoder = network_on("test_vit").backbone[0].module
    features = encoder(x := torch.rand(1, 3, 32, 32)).flatten(2).mT
    torch.testing.assert_close(features, encoder.model.forward_features(x)[:, 1:])
    Path("old.yaml").write_text("format: 2\nmodel.pretrained: test_vit\nmodel.group: d4\n")
    assert not any(".model.norm." in name for name in build_network(resolve(None, Path("old.yaml"))).state_dict())


def test_a_transformer_segmenter_exports_at_one_size_or_is_refused_at_once(capsys):
    segmenter = {"task": "segment", "model.channels": [8] * 5, "model.group": "c2"}
    assert export(network_on("test_vit", **segmenter), "pt2", Path("m.pt2")) < 1e-4
    assert "one size" in capsys.readouterr().err
    with pytest.raises(InputError, match="patches of vit_small_patch14"):
        network_on("vit_small_patch14_dinov2", **segmenter)


def test_swin_is_exact_at_any_size():
    network = network_on("swin_tiny_patch4_window7_224", **{"model.pretrained_stride": 8, "model.group": "c4"})
    assert check_equivariance(network, size=(21, 37)).passed


def test_the_documented_safetensors_loader_runs_a_pretrained_export():
    network, scope = network_on("test_efficientnet", **{"model.group": "d1"}), {"images": torch.rand(2, 3, 32, 32)}
    export(network, "safetensors", Path("model.safetensors"))
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "export.md").read_text("utf-8"), re.S)[-1], scope)
    assert relative_error(scope["outputs"], network(scope["images"])) < 1e-4


def test_no_padded_mean_pool_meets_channels_last_on_another_device():
    encoder = network_on("poolformer_s12", **{"model.pretrained_stride": 4}).backbone[0].module
    pools = [layer for layer in encoder.modules() if isinstance(layer, nn.AvgPool2d)]
    layouts = []
    for pool in pools:
        pool.register_forward_hook(lambda _, inputs, __: layouts.append(inputs[0].is_contiguous()))
        pool(torch.empty(2, 4, 8, 8, device="meta", memory_format=torch.channels_last))
    assert layouts == [True, True]
