import pytest
import torch
from helpers import randomise, relative_error
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from filtra_cli.nn import FieldType, SteerableConv2d
from filtra_cli.nn.engines import choice, memory, products, spectral
from filtra_cli.nn.engines.geometry import Axis, Geometry

sides = st.one_of(st.integers(1, 14), st.integers(33, 60))


def outputs_and_gradients(layer, engine, x):
    layer.engine = engine
    y = layer(x)
    weights = torch.randn(y.shape, generator=torch.Generator().manual_seed(1)).to(y.dtype)
    return y, *torch.autograd.grad(y, [x, *layer.parameters()], weights)


NO_ONEDNN = pytest.mark.skipif(not products.onednn_keeps_float32(), reason="the same as blocked on this CPU")


@pytest.mark.parametrize("path", ["blocked", pytest.param("onednn", marks=NO_ONEDNN), "direct"])
@settings(max_examples=60)
@given(
    st.sampled_from(["c2", "c4", "c6", "c8", "c16", "d2", "d4", "d6", "d8"]),
    st.sampled_from(["paper", "complete", "harmonic"]),
    sides,
    sides,
    st.integers(1, 9),
    st.integers(1, 3),
    st.integers(0, 5),
    st.integers(1, 2),
)
@example("c8", "paper", 26, 26, 5, 1, 2, 1)
@example("d8", "paper", 5, 5, 5, 1, 1, 1)
@example("c4", "complete", 40, 3, 1, 3, 5, 1)
@example("c2", "complete", 90, 70, 2, 3, 12, 1)
@example("d2", "complete", 100, 81, 5, 2, 2, 1)
def test_spectral_matches_dense(path, group, basis, height, width, size, stride, padding, dilation):
    assume(min(height, width) + 2 * padding > dilation * (size - 1))
    source = FieldType.regular(group, 2)
    target = FieldType.regular(group, 3)
    torch.manual_seed(0)
    layer = randomise(SteerableConv2d(source, target, size, stride, padding, dilation, basis=basis))
    x = torch.randn(3, source.channels, height, width, requires_grad=True)
    expected = outputs_and_gradients(layer.double(), "dense", x.double())
    assume(expected[1].any())  # a long stride may see nothing but padding
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory, "BLOCK_BYTES", 2**13)  # several blocks, the last one short
        patch.setattr(products, "MIN_ONEDNN_VALUES", 0 if path == "onednn" else 10**9)
        patch.setattr(layer, "expanded_weight", None)  # the dense engine would call it
        if path == "direct":
            patch.setattr(spectral, "is_eager_tensor", lambda _: False)
        actual = outputs_and_gradients(layer.float(), "spectral", x)
        with torch.no_grad():
            cached = layer.eval()(x)
    for result, reference in zip(actual, expected, strict=True):
        assert relative_error(result, reference) < 1e-5
    assert relative_error(cached, expected[0]) < 1e-5


def test_spectral_has_second_derivatives():
    fields = FieldType.regular("c4")
    layer = SteerableConv2d(fields, fields, 3, padding=1, engine="spectral").double()
    x = torch.randn(1, 4, 7, 6, dtype=torch.float64, requires_grad=True)

    def run(x, weight):
        return torch.func.functional_call(layer, {"kernels.0.weight": weight}, x)

    assert torch.autograd.gradgradcheck(run, (x, layer.kernels[0].weight), fast_mode=True)


def test_gradients_under_autocast_are_close():
    fields = FieldType.regular("c8", 4)
    layer = SteerableConv2d(fields, fields, 5, padding=2)
    x = torch.randn(4, 32, 12, 12, requires_grad=True)
    expected = outputs_and_gradients(layer, "dense", x)
    layer.engine = "spectral"
    with torch.autocast("cpu"):
        y = layer(x)
    weights = torch.randn(y.shape, generator=torch.Generator().manual_seed(1))
    actual = y, *torch.autograd.grad(y, [x, *layer.parameters()], weights.bfloat16())
    for result, reference in zip(actual, expected, strict=True):
        assert relative_error(result.float(), reference) < 0.02


def test_the_rule_is_spectral_for_heavy_layers_and_dense_for_light_ones():
    def rule(side, taps, batch, channels):
        axis = Axis(side, taps, 1, taps // 2, 1)
        return choice.by_rule(Geometry(axis, axis), batch, channels, channels, False)

    assert rule(12, 5, 128, 256) == "spectral"
    assert rule(224, 5, 4, 128) == "spectral"
    assert rule(12, 1, 128, 256) == "dense"
    assert rule(8, 5, 1, 16) == "dense"


def test_auto_keeps_to_a_recorded_choice(monkeypatch):
    fields = FieldType.regular("c4")
    layer = SteerableConv2d(fields, fields, 3)
    x = torch.randn(1, 4, 5, 5)
    expected = layer(x)
    assert list(layer.choices.values()) == ["dense"]
    layer.choices = dict.fromkeys(layer.choices, "spectral")
    monkeypatch.setattr(torch.nn.functional, "conv2d", None)
    torch.testing.assert_close(layer(x), expected)


@pytest.mark.parametrize("slow", ["dense", "spectral"])
def test_timing_picks_the_faster_engine_and_leaves_no_gradient(monkeypatch, slow):
    clock = [0.0]
    weight = torch.ones(1, requires_grad=True)
    monkeypatch.setattr(choice.time, "perf_counter", lambda: clock[0])

    def run(engine, x):
        clock[0] += 2 if engine == slow else 1
        return x * weight

    assert choice.by_timing(run, torch.ones(1), [weight]) != slow
    assert weight.grad is None


def test_odd_groups_and_other_types_stay_dense():
    for source, target in [(FieldType.regular("c3"),) * 2, (FieldType.trivial("c4"), FieldType.regular("c4"))]:
        layer = SteerableConv2d(source, target, 3, engine="spectral")
        x = torch.randn(1, source.channels, 6, 6)
        assert torch.equal(layer(x), torch.nn.functional.conv2d(x, layer.expanded_weight(), layer.expanded_bias()))


@pytest.mark.parametrize("precision", ["none", "ieee", "bf16"])
def test_the_users_precision_setting_is_left_as_it_was(precision):
    fields = FieldType.regular("c4", 8)
    switch = torch.backends.mkldnn.matmul
    switch.fp32_precision = precision
    try:
        SteerableConv2d(fields, fields, 3, engine="spectral")(torch.rand(32, 32, 16, 16)).sum().backward()
        assert switch.fp32_precision == precision
    finally:
        switch.fp32_precision = "none"


def test_onednn_is_not_used_where_it_could_round(monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True, raising=False)
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: True, raising=False)
    assert not products.onednn_keeps_float32.__wrapped__()
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: False)
    monkeypatch.setattr(torch, "bmm", lambda a, b: a.bfloat16().float() @ b)
    assert not products.onednn_keeps_float32.__wrapped__()
