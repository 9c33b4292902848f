import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from helpers import randomise, relative_error
from hypothesis import assume, given
from hypothesis import strategies as st
from torch import nn

from filtra_cli.errors import InputError
from filtra_cli.nn import (
    FieldBatchNorm2d,
    FieldDropout,
    FieldPool2d,
    FieldReLU,
    FieldSequential,
    FieldType,
    GlobalPool2d,
    GroupPool,
    Residual,
    SteerableConv2d,
)

REGULAR = FieldType.regular("d4", 2)
MIXED = FieldType.irrep("d4", 1, 1, 2) + REGULAR + FieldType.trivial("d4", 3) + FieldType.irrep("d4", 1, 2)


def worst_error(layer, x):
    def run(given):
        torch.manual_seed(1)
        return layer(given)

    return max(
        relative_error(run(layer.in_type.transform(x, g)), layer.out_type.transform(run(x), g))
        for g in layer.in_type.group.elements
    )


sides = st.integers(1, 14)


@given(sides, sides, st.integers(1, 5), st.integers(1, 4), st.integers(0, 3), st.integers(1, 2))
def test_convolution_is_exact_at_every_size_and_stride(height, width, size, stride, padding, dilation):
    assume(min(height, width) + 2 * padding > dilation * (size - 1))
    layer = randomise(SteerableConv2d(MIXED, MIXED, size, stride, padding, dilation)).double()
    x = torch.randn(2, MIXED.channels, height, width, dtype=torch.float64)
    assert layer(x).shape == F.conv2d(x, layer.expanded_weight(), None, stride, padding, dilation).shape
    assert worst_error(layer, x) < 1e-12


@given(st.integers(4, 14), st.integers(4, 14), st.integers(2, 4), st.integers(1, 4), st.integers(0, 1), st.booleans())
def test_pooling_is_exact_at_every_size(height, width, size, stride, padding, use_max):
    layer = FieldPool2d(REGULAR if use_max else MIXED, size, stride, padding, "max" if use_max else "mean")
    x = torch.randn(2, layer.in_type.channels, height, width, dtype=torch.float64)
    assert layer(x).shape == F.max_pool2d(x, size, stride, padding).shape
    assert worst_error(layer, x) < 1e-12


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize(
    "layer",
    [FieldBatchNorm2d(MIXED), FieldDropout(MIXED, 0.3), GroupPool(MIXED, "both"), GlobalPool2d(REGULAR, "max")],
    ids=lambda layer: type(layer).__name__,
)
def test_other_layers_are_exact(layer, training):
    x = torch.randn(3, layer.in_type.channels, 6, 7, dtype=torch.float64) + 1
    assert worst_error(randomise(layer).double().train(training), x) < 1e-12


def test_batch_norm_is_torchs_with_a_field_as_one_channel():
    ours, theirs = randomise(FieldBatchNorm2d(REGULAR)).double(), nn.BatchNorm3d(2).double()
    theirs.load_state_dict(ours.state_dict(), strict=False)
    x = (torch.randn(3, 16, 5, 4, dtype=torch.float64) * 2 + 3).requires_grad_()
    weights = torch.randn_like(x)
    for training in (True, False):
        found = ours.train(training)(x)
        expected = theirs.train(training)(x.unflatten(1, (8, 2)).transpose(1, 2)).transpose(1, 2).flatten(1, 2)
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(
            torch.autograd.grad(found, [x, *ours.parameters()], weights),
            torch.autograd.grad(expected, [x, *theirs.parameters()], weights),
        )
    torch.testing.assert_close(ours.running_var, theirs.running_var)


def test_batch_norm_has_second_derivatives():
    x = torch.randn(2, MIXED.channels, 2, 1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(FieldBatchNorm2d(MIXED).double(), x, fast_mode=True)


def test_dropout_takes_whole_fields_and_keeps_the_mean():
    dropped = FieldDropout(REGULAR, 0.25, per_pixel=True)(torch.ones(8, 16, 20, 20)).unflatten(1, (8, 2))
    assert (dropped == dropped[:, :1]).all()
    assert dropped.mean().item() == pytest.approx(1, abs=0.03)
    assert (dropped == 0).float().mean().item() == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize(
    "options",
    [{"basis": "paper"}, {"basis": "complete"}, {"basis": "harmonic"}, {"interpolation": "gaussian"}],
    ids=str,
)
def test_activations_stay_at_scale_through_depth(options):
    fields, x = FieldType.regular("c8", 24), torch.randn(2, 192, 20, 20)
    with torch.no_grad():
        for _ in range(8):
            x = SteerableConv2d(fields, fields, 5, padding=2, **options)(x).relu()
    assert 0.2 < x.square().mean().sqrt() < 5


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
        network, other = small_network(engine).eval(), small_network(engine).eval()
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
        size, expected = len(pickle.dumps(network)), network(self.x)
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
            found = network(self.x)
        found.sum().backward()
        assert found.dtype == torch.bfloat16
        assert relative_error(found.float(), expected) < 0.05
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


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: FieldReLU(MIXED), "breaks the symmetry"),
        (lambda: FieldPool2d(MIXED, 2), "breaks the symmetry"),
        (lambda: FieldType.irrep("c8", 1, 1), "no irrep"),
        (lambda: FieldType.regular("c9999"), "1 to 64"),
        (lambda: FieldType.regular("c4") + REGULAR, "same group"),
        (lambda: SteerableConv2d(REGULAR, REGULAR, 99), "kernel size"),
        (lambda: SteerableConv2d(FieldType.trivial("d4"), FieldType.vector("d4"), 1), "No 1x1 kernel"),
        (lambda: SteerableConv2d(REGULAR, REGULAR, 3)(torch.rand(1, 3, 8, 8)), "batch, 16"),
        (lambda: SteerableConv2d(REGULAR, REGULAR, 5)(torch.rand(1, 16, 3, 8)), "too small"),
        (lambda: FieldSequential(GroupPool(REGULAR), FieldReLU(REGULAR)), "layer before it gives"),
        (lambda: Residual(GroupPool(REGULAR)), "shortcut"),
    ],
)
def test_misuse_is_named(build, words):
    with pytest.raises(InputError, match=words):
        build()
