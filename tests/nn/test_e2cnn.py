"""Our harmonic basis and the conversion, against e2cnn itself."""

from itertools import product

import pytest
import torch
from helpers import relative_error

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
    j, half = int(group[0] == "d"), int(group[1]) // 2
    kinds = [
        FieldType.trivial(group),
        FieldType.irrep(group, 0, 1),
        FieldType.irrep(group, j, half),
        FieldType.regular(group),
    ]
    for source, target in product(kinds, repeat=2):
        try:
            theirs = e2cnn.nn.R2Conv(e2cnn_type(source), e2cnn_type(target), size, bias=False, initialize=False)
        except (AssertionError, ValueError):  # e2cnn finds no kernel at all
            with pytest.raises(InputError, match=r"No .* kernel"):
                SteerableConv2d(source, target, size, basis="harmonic")
            continue
        ours = SteerableConv2d(source, target, size, basis="harmonic").double()
        rows, columns = e2cnn_channel_order(theirs.out_type), e2cnn_channel_order(theirs.in_type)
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
    found = ours(x.tensor[:, e2cnn_channel_order(theirs.in_type)])
    assert (ours.in_type, ours.out_type) == (source, target)
    assert relative_error(found[:, e2cnn_channel_order(theirs.out_type).argsort()], theirs(x).tensor) < 1e-5


def test_a_layer_outside_our_bases_is_refused():
    fields = e2cnn_type(FieldType.regular("c4"))
    with pytest.raises(InputError, match="outside our harmonic bases"):
        from_e2cnn(e2cnn.nn.R2Conv(fields, fields, 5, sigma=1.5))
