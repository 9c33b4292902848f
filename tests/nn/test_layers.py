import copy
from itertools import product
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from helpers import randomise, relative_error
from hypothesis import assume, given
from hypothesis import strategies as st
from torch import nn

from filtra_cli import check_equivariance
from filtra_cli.errors import InputError
from filtra_cli.nn import (
    FieldBatchNorm2d,
    FieldDropout,
    FieldGroupNorm,
    FieldInstanceNorm2d,
    FieldJoin,
    FieldLayerNorm2d,
    FieldPool2d,
    FieldReLU,
    FieldSequential,
    FieldType,
    FieldUpsample2d,
    GlobalPool2d,
    Group,
    GroupPool,
    NormReLU,
    Residual,
    Restrict,
    SteerableConv2d,
    to_plain,
)
from filtra_cli.tools.export import onnx_format, safetensors_format, tracing

REGULAR = FieldType.regular("d4", 2)
MIXED = FieldType.irrep("d4", 1, 1, 2) + REGULAR + FieldType.trivial("d4", 3) + FieldType.irrep("d4", 1, 2)
EVEN = FieldType.irrep("d4", 1, 1, 2) + FieldType.regular("d4", 4) + FieldType.trivial("d4", 6)
OTHER_LAYERS = [
    FieldGroupNorm(EVEN, 2),
    FieldInstanceNorm2d(MIXED),
    FieldLayerNorm2d(MIXED),
    NormReLU(MIXED),
    FieldUpsample2d(MIXED, 3, "nearest"),
    SteerableConv2d(EVEN, REGULAR + EVEN, 3, stride=2, groups=2),
    SteerableConv2d(REGULAR, REGULAR, 3, stride=2, padding=1, padding_mode="reflect"),
    SteerableConv2d(REGULAR, REGULAR, 3, padding=1, padding_mode="replicate"),
    SteerableConv2d(REGULAR, REGULAR, 3, padding=1, padding_mode="circular"),
]


def worst_error(layer, x):
    def run(inputs):
        torch.manual_seed(1)
        return layer(inputs)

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


@pytest.mark.parametrize("engine", ["dense", "spectral"])
@pytest.mark.parametrize("padding_mode", ["zeros", "reflect", "replicate", "circular"])
def test_padding_modes_are_torchs(padding_mode, engine):
    layer = SteerableConv2d(REGULAR, REGULAR, 5, 2, 2, bias=False, padding_mode=padding_mode, engine=engine)
    reference = nn.Conv2d(16, 16, 5, 2, 2, bias=False, padding_mode=padding_mode)
    reference.weight.data = layer.expanded_weight().detach()
    x = torch.randn(2, 16, 7, 9)  # odd sides, where torch's windows are centred
    assert relative_error(layer(x), reference(x)) < 1e-5


@given(st.integers(4, 14), st.integers(4, 14), st.integers(2, 4), st.integers(1, 4), st.integers(0, 1), st.booleans())
def test_pooling_is_exact_at_every_size(height, width, size, stride, padding, use_max):
    layer = FieldPool2d(REGULAR if use_max else MIXED, size, stride, padding, "max" if use_max else "mean")
    x = torch.randn(2, layer.in_type.channels, height, width, dtype=torch.float64)
    assert layer(x).shape == F.max_pool2d(x, size, stride, padding).shape
    assert worst_error(layer, x) < 1e-12


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize(
    "layer",
    [
        FieldBatchNorm2d(MIXED),
        FieldDropout(MIXED, 0.3),
        GroupPool(MIXED, "both"),
        GlobalPool2d(REGULAR, "max"),
        *OTHER_LAYERS,
    ],
    ids=lambda layer: type(layer).__name__,
)
def test_other_layers_are_exact(layer, training):
    x = torch.randn(3, layer.in_type.channels, 6, 7, dtype=torch.float64) + 1
    assert worst_error(randomise(copy.deepcopy(layer)).double().train(training), x) < 1e-12


@pytest.mark.parametrize(
    ("height", "width", "size", "stride"), [(6, 8, 2, 2), (7, 8, 2, 2), (10, 9, 3, 2), (5, 5, 2, 1)]
)
def test_max_pooling_is_torchs_without_gradients_too(height, width, size, stride):
    pool = FieldPool2d(FieldType.regular("c4"), size, stride)
    x = torch.randn(5, height, width, 4).permute(0, 3, 1, 2)
    assert torch.equal(pool(x), F.max_pool2d(x, pool.window(height, width), stride))
    assert pool(x).is_contiguous(memory_format=torch.channels_last)


def test_batch_norm_is_torchs_with_a_field_as_one_channel():
    ours = randomise(FieldBatchNorm2d(REGULAR)).double()
    theirs = nn.BatchNorm3d(2).double()
    theirs.load_state_dict(ours.state_dict(), strict=False)
    x = (torch.randn(3, 16, 5, 4, dtype=torch.float64) * 2 + 3).requires_grad_()
    weights = torch.randn_like(x)
    for training in (True, False):
        actual = ours.train(training)(x)
        expected = theirs.train(training)(x.unflatten(1, (8, 2)).transpose(1, 2)).transpose(1, 2).flatten(1, 2)
        torch.testing.assert_close(actual, expected)
        torch.testing.assert_close(
            torch.autograd.grad(actual, [x, *ours.parameters()], weights),
            torch.autograd.grad(expected, [x, *theirs.parameters()], weights),
        )
    torch.testing.assert_close(ours.running_var, theirs.running_var)


def test_batch_norm_does_not_erase_a_fields_only_value():
    norm = FieldBatchNorm2d(FieldType.trivial("c4", 3), eps=0)
    x = torch.tensor([5.0, 7.0, 9.0]).view(1, 3, 1, 1)
    norm.running_mean.fill_(1)
    norm.running_var.fill_(4)
    assert norm(x).flatten().tolist() == [2, 3, 4]
    assert norm.running_var.tolist() == [4, 4, 4]
    assert norm(torch.cat([x, x + 2])).flatten().tolist() == [-1, -1, -1, 1, 1, 1]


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
    [{"basis": "paper"}, {"basis": "complete"}, {"basis": "harmonic"}, {"basis": "orn"}, {"interpolation": "gaussian"}],
    ids=str,
)
def test_activations_stay_at_scale_through_depth(options):
    fields = FieldType.regular("c8", 24)
    x = torch.randn(2, 192, 20, 20)
    with torch.no_grad():
        for _ in range(8):
            x = SteerableConv2d(fields, fields, 5, padding=2, **options)(x).relu()
    assert 0.2 < x.square().mean().sqrt() < 5


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: FieldReLU(MIXED), "breaks the symmetry"),
        (lambda: FieldPool2d(MIXED, 2), "breaks the symmetry"),
        (lambda: FieldType.irrep("c8", 1, 1), "no irrep"),
        (lambda: FieldType.regular("c9999"), "1 to 64"),
        (lambda: FieldType.regular("c4") + REGULAR, "same group"),
        (lambda: SteerableConv2d(REGULAR, REGULAR, 3, padding_mode="wrap"), "padding mode"),
        (lambda: SteerableConv2d(REGULAR, REGULAR, 3, stride=(1, 2)), "stride"),
        (lambda: SteerableConv2d(REGULAR, REGULAR, 99), "kernel size"),
        (lambda: SteerableConv2d(FieldType.trivial("d4"), FieldType.vector("d4"), 1), "No 1x1 kernel"),
        (lambda: SteerableConv2d(REGULAR, REGULAR, 3)(torch.rand(1, 3, 8, 8)), "batch, 16"),
        (lambda: SteerableConv2d(REGULAR, REGULAR, 5)(torch.rand(1, 16, 3, 8)), "too small"),
        (lambda: FieldSequential(GroupPool(REGULAR), FieldReLU(REGULAR)), "layer before it gives"),
        (lambda: Restrict(REGULAR, "c8"), "no subgroup"),
        (lambda: FieldGroupNorm(MIXED, 2), "2 groups"),
        (lambda: SteerableConv2d(REGULAR, MIXED, 3, groups=2), "2 groups"),
        (lambda: FieldJoin(REGULAR, REGULAR)(torch.rand(1, 16, 4, 4), torch.rand(1, 16, 5, 4)), "one size"),
        (lambda: Residual(GroupPool(REGULAR)), "shortcut"),
    ],
)
def test_misuse_is_named(build, words):
    with pytest.raises(InputError, match=words):
        build()


@given(sides, sides, sides, sides, st.sampled_from(["bilinear", "nearest"]))
def test_upsampling_is_exact_to_any_size(height, width, rows, cols, mode):
    layer = FieldUpsample2d(MIXED, 2, mode)
    x = torch.randn(1, MIXED.channels, height, width, dtype=torch.float64)
    assert layer(x, (rows, cols)).shape[2:] == (rows, cols)
    for g in MIXED.group.elements:
        moved = layer(MIXED.transform(x, g), (cols, rows) if g.turn % 2 else (rows, cols))
        assert relative_error(moved, MIXED.transform(layer(x, (rows, cols)), g)) < 1e-12


@pytest.mark.parametrize("length", [10, 11])
def test_upsampling_puts_things_back_where_they_were(length):
    one = FieldType.trivial("c1")
    ramp = torch.arange(float(length)).expand(1, 1, 4, -1)
    for down in (FieldPool2d(one, 2, mode="mean"), FieldPool2d(one, 1, 2, mode="mean")):
        torch.testing.assert_close(FieldUpsample2d(one)(down(ramp), (4, length))[..., 2:-2], ramp[..., 2:-2])


def test_joining_merges_like_fields_and_is_exact():
    layer = FieldJoin(MIXED, EVEN)
    a = torch.randn(2, MIXED.channels, 3, 4)
    b = torch.randn(2, EVEN.channels, 3, 4)
    assert str(layer.out_type) == "4 irrep(1, 1) + 6 regular + 9 trivial + 1 irrep(1, 2)"
    assert torch.equal(layer(a, b).sort(1).values, torch.cat([a, b], 1).sort(1).values)
    for g in MIXED.group.elements:
        assert torch.equal(layer(MIXED.transform(a, g), EVEN.transform(b, g)), layer.out_type.transform(layer(a, b), g))


@pytest.mark.parametrize("pair", ["d8 d4", "d8 c8", "d8 c2", "d8 d1", "c8 c4", "c12 c3", "d12 d4", "d6 d3", "d4 d4"])
def test_restriction_obeys_every_element_of_the_subgroup(pair):
    group, subgroup = map(Group.parse, pair.split())
    fields = FieldType.regular(group, 2)
    for j, k in product(range(1 + group.mirrors), range(group.rotations // 2 + 1)):
        fields += FieldType.irrep(group, j, k, 2)
    layer = Restrict(fields, subgroup)
    x = torch.randn(2, fields.channels, 1, 1, dtype=torch.float64)
    assert torch.equal(layer(x).abs().sort(1).values, x.abs().sort(1).values)
    for h in subgroup.elements:
        assert relative_error(layer(fields.mix(x, group.lifted(h, subgroup))), layer.out_type.mix(layer(x), h)) < 1e-12


def test_a_restricted_network_is_checked_under_the_subgroup():
    wide = FieldType.regular("d8", 1)
    narrow = Restrict(wide, "c4")
    layers = [SteerableConv2d(FieldType.trivial("d8"), wide, 3), narrow, SteerableConv2d(*[narrow.out_type] * 2, 3)]
    report = check_equivariance(FieldSequential(*layers), size=9)
    assert report.passed
    assert [item.element for item in report.elements] == ["0°", "90°", "180°", "270°"]


def test_sample_norms_are_torchs_with_a_field_as_one_channel():
    fields = FieldType.regular("d4", 4)
    x = torch.randn(2, 32, 5, 4) * 3 + 1
    by_field = x.unflatten(1, (8, 4)).transpose(1, 2)
    for layer, groups in ((FieldGroupNorm(fields, 2), 2), (FieldInstanceNorm2d(fields), 4)):
        expected = F.group_norm(by_field, groups, randomise(layer).weight, layer.bias)
        torch.testing.assert_close(layer(x), expected.transpose(1, 2).flatten(1, 2))
    torch.testing.assert_close(FieldLayerNorm2d(fields)(x), F.layer_norm(x.movedim(1, -1), [32]).movedim(-1, 1))


def test_norm_relu_has_a_gradient_at_zero():
    x = torch.zeros(1, MIXED.channels, 2, 2, requires_grad=True)
    assert not torch.autograd.grad(NormReLU(MIXED)(x).sum(), x)[0].any()


def test_a_group_of_outputs_sees_only_its_own_inputs():
    layer = SteerableConv2d(*[FieldType.regular("c4", 6)] * 2, 3, groups=3)
    x = torch.randn(1, 24, 3, 3)
    receptive_radius = torch.autograd.functional.jacobian(layer, x).abs().sum((-1, -2)).view(4, 6, 4, 6).sum((0, 2))
    assert torch.equal(receptive_radius > 0, torch.block_diag(*[torch.ones(2, 2)] * 3) > 0)


class EveryLayer(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(copy.deepcopy(OTHER_LAYERS))
        self.join = FieldJoin(EVEN, EVEN)
        self.up, self.restrict = FieldUpsample2d(EVEN), Restrict(self.join.out_type, "c2")
        self.pool = FieldPool2d(EVEN, 3, 2, 1, "mean")
        self.wide = SteerableConv2d(EVEN, EVEN, 1, stride=4)

    def forward(self, images):
        results = [layer(images[:, : layer.in_type.channels]) for layer in self.layers]
        results += [self.restrict(self.join(images, self.up(self.pool(images), images.shape[2:]))), self.wide(images)]
        return torch.cat([result.flatten(1) for result in results], 1)


@pytest.mark.parametrize("writer", [onnx_format, safetensors_format])
def test_every_layer_exports_and_traces(writer):
    network = randomise(EveryLayer()).eval()
    x = torch.randn(3, EVEN.channels, 7, 8)
    assert not any(isinstance(layer, SteerableConv2d) for layer in to_plain(network, x).modules())
    writer.write(tracing.trace(network, x[:2].clone(), "out"), {"filtra": "0"}, Path("m"))
    assert relative_error(writer.load(Path("m"))(x), network(x)) < 1e-5
    assert torch.equal(torch.fx.symbolic_trace(network)(x), network(x))
