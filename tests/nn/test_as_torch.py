"""Our layers under the tools that people use on any torch model."""

import copy
import pickle

import pytest
import torch
from helpers import randomise, relative_error
from torch import nn
from torch.optim.swa_utils import update_bn
from torchvision.models.feature_extraction import create_feature_extractor

from filtra_cli import build_model
from filtra_cli.nn import (
    FieldBatchNorm2d,
    FieldPool2d,
    FieldReLU,
    FieldSequential,
    FieldType,
    GroupPool,
    SteerableConv2d,
)

REGULAR = FieldType.regular("d4", 2)
MIXED = FieldType.irrep("d4", 1, 1, 2) + REGULAR + FieldType.trivial("d4", 3) + FieldType.irrep("d4", 1, 2)


def small_network(engine):
    image = FieldType.trivial("d4", 1)
    return FieldSequential(
        SteerableConv2d(image, REGULAR, 3, padding=1),
        FieldBatchNorm2d(REGULAR),
        FieldReLU(REGULAR),
        SteerableConv2d(REGULAR, REGULAR, 5, stride=2, padding=2, engine=engine),
        FieldReLU(REGULAR, inplace=True),
        FieldPool2d(REGULAR, 2),
        GroupPool(REGULAR),
    )


@pytest.mark.parametrize("engine", ["dense", "spectral"])
class TestAsAnyTorchModule:
    x = torch.rand(3, 1, 16, 15, generator=torch.Generator().manual_seed(0))

    def test_state_dict_keys_do_not_depend_on_mode_or_engine(self, engine):
        network = small_network(engine)
        keys = list(small_network("auto").state_dict())
        assert list(network.state_dict()) == keys
        with torch.no_grad():
            network.eval()(self.x)
        assert list(network.state_dict()) == keys

    @torch.no_grad()
    def test_no_stale_filter(self, engine):
        network = small_network(engine).eval()
        other = small_network(engine).eval()
        network(self.x)
        network.load_state_dict(other.state_dict())
        assert torch.equal(network(self.x), other(self.x))
        before = network(self.x)
        network[3].kernels[0].weight.data.mul_(2)
        torch.testing.assert_close(network(self.x), 2 * before)

    def test_gradients_flow_in_eval_mode_after_inference(self, engine):
        network = small_network(engine).eval()
        with torch.inference_mode():
            network(self.x[..., :13])
        network(self.x[..., :13]).sum().backward()
        assert all(weight.grad.any() for weight in network.parameters())

    @torch.no_grad()
    def test_pickle_deepcopy_and_casts(self, engine):
        network = small_network(engine).eval()
        size = len(pickle.dumps(network))
        expected = network(self.x)
        assert len(pickle.dumps(network)) == size
        for clone in (pickle.loads(pickle.dumps(network)), copy.deepcopy(network)):
            assert torch.equal(clone(self.x), expected)
        assert relative_error(network.to(torch.float64)(self.x.double()), expected) < 1e-5

    def test_built_on_meta_and_filled_later(self, engine):
        with torch.device("meta"):
            empty = small_network(engine)
        network = small_network(engine)
        empty.to_empty(device="cpu").load_state_dict(network.state_dict())
        assert torch.equal(empty(self.x), network(self.x))

    def test_autocast(self, engine):
        network = small_network(engine)
        expected = network(self.x)
        with torch.autocast("cpu"):
            actual = network(self.x)
        actual.sum().backward()
        assert actual.dtype == torch.bfloat16
        assert relative_error(actual.float(), expected) < 0.05
        assert all(
            weight.grad.dtype == torch.float32 and weight.grad.isfinite().all() for weight in network.parameters()
        )

    def test_compiles_as_one_graph(self, engine):
        network = small_network(engine)
        torch.compiler.reset()
        compiled = torch.compile(network, backend="aot_eager", fullgraph=True)
        for x in (self.x, self.x[:2, :, :11]):
            results = [
                (y := run(x), *torch.autograd.grad(y.square().sum(), network[3].kernels[0].weight))
                for run in (compiled, network)
            ]
            assert all(relative_error(*pair) < 1e-4 for pair in zip(*results, strict=True))

    @pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
    def test_vmap_tracing_and_torch_export(self, engine):
        network = small_network(engine).eval()
        expected = network(self.x)
        torch.testing.assert_close(torch.vmap(network)(self.x[:, None])[:, 0], expected)
        torch.testing.assert_close(torch.jit.trace(network, self.x)(self.x), expected)
        torch.testing.assert_close(torch.export.export(network, (self.x,)).module()(self.x), expected)

    def test_moved_in_inference_mode_and_then_trained(self, engine):
        network = small_network(engine)
        with torch.inference_mode():
            network.to("cpu").eval()(self.x)
        network.train()(self.x).sum().backward()
        assert all(weight.grad.any() for weight in network.parameters())

    def test_fx(self, engine):
        network = small_network(engine).eval()
        assert torch.equal(torch.fx.symbolic_trace(network)(self.x), network(self.x))
        assert torch.equal(torch.fx.symbolic_trace(network[0])(self.x), network[0](self.x))


@pytest.mark.parametrize(("preset", "layer"), [("images", "backbone.relu2"), ("cifar10-c8-cls", "backbone.norm")])
def test_torchvisions_feature_extractor(preset, layer):
    network = build_model(preset, {"model.width": 0.5, "model.depth": 10}).eval()
    x = torch.rand(2, 3, 33, 40)
    seen = []
    features = create_feature_extractor(network, {layer: "inner", "head.output": "logits"})(x)
    network.get_submodule(layer).register_forward_hook(lambda _, __, y: seen.append(y))
    assert torch.equal(features["logits"], network(x))
    assert torch.equal(features["inner"], seen[0])


def test_update_bn_averages_all_batches():
    norm = randomise(FieldBatchNorm2d(REGULAR)).eval()
    batches = [torch.randn(4, 16, 5, 5) + n for n in (1, 2, 6)]
    update_bn(batches, norm)
    torch.testing.assert_close(norm.running_mean, torch.cat(batches).unflatten(1, (8, 2)).mean((0, 1, 3, 4)))
    assert norm.momentum == 0.1
    assert not norm.training
    assert (norm.running_var - 1).abs().max() < 0.15


@pytest.mark.parametrize("scale", [True, False])
def test_freezing_by_class(scale):
    norm = copy.deepcopy(FieldBatchNorm2d(REGULAR, scale=scale))
    x = torch.randn(4, 16, 5, 5) + 3
    for module in norm.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.eval().requires_grad_(False)
            module.weight.requires_grad = False
    torch.testing.assert_close(norm(x), x / (1 + norm.eps) ** 0.5)
    assert not norm.running_mean.any()
    assert not any(weight.requires_grad for weight in norm.parameters())
    assert norm.train()(x).mean().abs() < 1e-5
    assert norm.running_mean.all()
    assert list(norm.state_dict()) == ["weight"] * scale + ["bias", "running_mean", "running_var"]


def test_convert_sync_batchnorm_keeps_the_layer_and_sums_over_ranks(monkeypatch):
    norm = FieldBatchNorm2d(REGULAR)
    mine = torch.randn(2, 16, 5, 5)
    theirs = torch.randn(2, 16, 5, 5) + 3
    expected = copy.deepcopy(norm)(torch.cat([mine, theirs]))[:2]
    converted = nn.SyncBatchNorm.convert_sync_batchnorm(nn.Sequential(norm), "some ranks")
    assert converted[0] is norm
    assert converted(mine).mean().abs() < 1e-5  # alone, it still works

    def all_reduce(total, group):
        assert group == "some ranks"
        total += torch.cat([theirs.sum((0, 2, 3)), theirs.square().sum((0, 2, 3)), torch.tensor([50])])

    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "all_reduce", all_reduce)
    torch.testing.assert_close(converted(mine), expected)
