"""Our harmonic basis and the conversion, against e2cnn itself."""

from itertools import product

import pytest
import torch
from helpers import relative_error

from filtra_cli import check_equivariance
from filtra_cli.errors import InputError
from filtra_cli.nn import FieldType, SteerableConv2d, e2cnn_channel_order, from_e2cnn
from filtra_cli.tools.bench.rival import e2cnn_type, import_e2cnn

pytest.importorskip("e2cnn")
e2cnn = import_e2cnn()


def span(expand, weight):
    """An orthonormal basis of the filters that a layer can make."""
    rows = []
    for unit in torch.eye(weight.numel()):
        weight.data.copy_(unit.view_as(weight))
        rows.append(expand().detach().flatten().double())
    _, values, vectors = torch.linalg.svd(torch.stack(rows), full_matrices=False)
    return vectors[values > 1e-5 * values[0]]


@pytest.mark.parametrize("size", [1, 3, 5, 7])
@pytest.mark.parametrize("group", ["c4", "c8", "d4", "d8"])
def test_the_same_kernels_with_no_more_weights(group, size):
    j = int(group[0] == "d")
    half = int(group[1]) // 2
    field_types = [
        FieldType.trivial(group),
        FieldType.irrep(group, 0, 1),
        FieldType.irrep(group, j, half),
        FieldType.regular(group),
    ]
    for source, target in product(field_types, repeat=2):
        try:
            theirs = e2cnn.nn.R2Conv(e2cnn_type(source), e2cnn_type(target), size, bias=False, initialize=False)
        except (AssertionError, ValueError):  # e2cnn finds no kernel at all
            with pytest.raises(InputError, match=r"No .* kernel"):
                SteerableConv2d(source, target, size, basis="harmonic")
            continue
        ours = SteerableConv2d(source, target, size, basis="harmonic").double()
        rows = e2cnn_channel_order(theirs.out_type)
        columns = e2cnn_channel_order(theirs.in_type)
        their_span = span(lambda: theirs.expand_parameters()[0][rows][:, columns], theirs.weights)  # noqa: B023
        our_span = span(ours.expanded_weight, ours.kernels[0].weight)
        assert len(our_span) == len(their_span), (source, target)
        assert relative_error(their_span @ our_span.T @ our_span, their_span) < 1e-4, (source, target)
        assert ours.kernels[0].weight.numel() <= theirs.weights.numel()


@pytest.mark.parametrize(("group", "options"), [("c8", {}), ("d4", {"stride": 2}), ("d8", {"frequencies_cutoff": 3.0})])
def test_a_trained_layer_converts(group, options):
    source = FieldType.trivial(group, 2) + FieldType.regular(group, 2) + FieldType.irrep(group, 0, 1)
    target = FieldType.irrep(group, 0, 1) + FieldType.regular(group, 2) + FieldType.trivial(group)
    theirs = e2cnn.nn.R2Conv(e2cnn_type(source), e2cnn_type(target), 5, padding=2, initialize=False, **options)
    x = e2cnn.nn.GeometricTensor(torch.randn(2, source.channels, 9, 9), theirs.in_type)
    optimizer = torch.optim.Adam(theirs.parameters(), 0.1)
    for _ in range(3):
        (theirs(x).tensor - 1).square().mean().backward()
        optimizer.step()
    ours = from_e2cnn(theirs.eval())
    actual = ours(x.tensor[:, e2cnn_channel_order(theirs.in_type)])
    assert (ours.in_type, ours.out_type) == (source, target)
    assert relative_error(actual[:, e2cnn_channel_order(theirs.out_type).argsort()], theirs(x).tensor) < 1e-5


def test_a_layer_outside_our_bases_is_refused():
    fields = e2cnn_type(FieldType.regular("c4"))
    with pytest.raises(InputError, match="outside our harmonic bases"):
        from_e2cnn(e2cnn.nn.R2Conv(fields, fields, 5, sigma=1.5))


def train_briefly(model, x):
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for module in model.modules():
        if isinstance(module, e2cnn.nn.R2Conv):
            torch.nn.init.normal_(module.weights, std=0.3)
        if hasattr(module, "momentum"):
            module.momentum = 0.9  # so that three steps bring the running statistics to scale
    for _ in range(3):
        optimizer.zero_grad()
        model(e2cnn.nn.GeometricTensor(x, model.in_type)).tensor.sin().mean().backward()
        optimizer.step()
    return model.eval()


def conversion_error(theirs, x):
    y = from_e2cnn(theirs)(x[:, e2cnn_channel_order(theirs.in_type)])
    expected = theirs(e2cnn.nn.GeometricTensor(x, theirs.in_type)).tensor
    return relative_error(y[:, e2cnn_channel_order(theirs.out_type).argsort()], expected)


def r2conv(source, target, size=3, **options):
    return e2cnn.nn.R2Conv(source, target, size, initialize=False, **options)


@pytest.mark.parametrize("group", ["c8", "d4"])
def test_a_trained_model_converts_at_even_and_odd_sizes(group):
    layers = e2cnn.nn
    image = e2cnn_type(FieldType.trivial(group, 2))
    hidden = e2cnn_type(FieldType.regular(group, 2) + FieldType.trivial(group, 2) + FieldType.regular(group))
    irreps = e2cnn_type(FieldType.irrep(group, 0, 1, 2) + FieldType.irrep(group, 0, int(group[1]) // 2))
    with_scalars = irreps + image
    first_block = layers.SequentialModule(
        r2conv(image, hidden, 5, padding=2, padding_mode="circular"),
        layers.InnerBatchNorm(hidden),
        layers.ReLU(hidden, inplace=True),
        layers.PointwiseAvgPoolAntialiased(hidden, 0.66, 2),
    )
    model = layers.SequentialModule(
        first_block,
        r2conv(hidden, hidden, stride=2, padding=1),
        layers.InnerBatchNorm(hidden, affine=False),
        layers.PointwiseNonLinearity(hidden, "p_tanh"),
        layers.R2Upsampling(hidden, 2),
        layers.PointwiseMaxPoolAntialiased(hidden, 2, 1),
        layers.PointwiseDropout(hidden, 0.1),
        r2conv(hidden, irreps, padding=1),
        layers.NormBatchNorm(irreps),
        layers.FieldDropout(irreps, 0.1),
        r2conv(irreps, with_scalars, padding=1),
        layers.GNormBatchNorm(with_scalars),
        layers.NormNonLinearity(with_scalars),
        r2conv(with_scalars, hidden, padding=1),
        layers.ELU(hidden, 0.7),
        layers.PointwiseMaxPool(hidden, 2),
        layers.PointwiseAvgPool(hidden, 2, 1),
        layers.GroupPooling(hidden),
    )
    model.add_module("pool", layers.PointwiseAdaptiveAvgPool(model.out_type, 2))
    train_briefly(model, torch.randn(4, 2, 16, 16))
    for size in ((16, 20), (17, 17)):
        assert conversion_error(model, torch.randn(2, 2, *size)) < 1e-4

    # A saturated model would agree with any conversion. This one shows a fault in its first block.
    ours = from_e2cnn(model)
    x = torch.randn(2, 2, 16, 16)
    expected = ours(x)
    ours[0][1].running_var.fill_(1)
    assert relative_error(ours(x), expected) > 1e-3


def test_other_layers_convert():
    regular = e2cnn_type(FieldType.regular("c4", 2))
    vectors = e2cnn_type(FieldType.irrep("c4", 0, 1, 4))
    for layer in (
        e2cnn.nn.MaskModule(regular, 8),
        e2cnn.nn.IdentityModule(regular),
        e2cnn.nn.PointwiseAdaptiveMaxPool(regular, 3),
        e2cnn.nn.PointwiseNonLinearity(regular, "p_sigmoid"),
        e2cnn.nn.NormPool(vectors),
    ):
        assert conversion_error(layer, torch.randn(2, 8, 8, 8)) < 1e-6, layer


def test_a_model_of_flips_alone_becomes_d1():
    space = e2cnn.gspaces.Flip2dOnR2()
    fields = e2cnn.nn.FieldType(space, [space.trivial_repr, space.regular_repr, space.irrep(1)])
    x = torch.randn(2, 4, 7, 7)
    theirs = train_briefly(r2conv(fields, fields, 5), x)
    ours = from_e2cnn(theirs)
    assert ours.in_type == FieldType.trivial("d1") + FieldType.regular("d1") + FieldType.irrep("d1", 1, 0)
    assert conversion_error(theirs, x) < 1e-5
    assert check_equivariance(ours, size=9).passed


def test_every_module_that_cannot_be_converted_is_named():
    fields = e2cnn_type(FieldType.regular("c4"))
    inner = e2cnn.nn.SequentialModule(e2cnn.nn.ReLU(fields), e2cnn.nn.GNormBatchNorm(fields))
    model = e2cnn.nn.SequentialModule(inner, e2cnn.nn.NormMaxPool(fields, 2))
    with pytest.raises(InputError, match=r"model\.0\.1 \(GNormBatchNorm\).*\nmodel\.1 \(NormMaxPool\)"):
        from_e2cnn(model)


def test_a_module_with_a_forward_of_its_own_is_refused():
    class Doubled(e2cnn.nn.ReLU):
        def forward(self, x):
            return super().forward(x) * 2

    with pytest.raises(InputError, match=r"model \(Doubled\)"):
        from_e2cnn(Doubled(e2cnn_type(FieldType.regular("c4"))))
