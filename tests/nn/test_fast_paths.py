"""Each shortcut against the plain computation that it replaces."""

import copy

import pytest
import torch
from helpers import randomise, relative_error

from filtra_cli.nn import FieldBatchNorm2d, FieldType, fused_norm
from filtra_cli.nn.freezing import freeze
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import build_network
from filtra_cli.tools.bench import meters, workloads
from filtra_cli.training.muon import orthogonalise


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize(
    "fields",
    [
        FieldType.regular("d4", 8),
        FieldType.regular("c4", 2),
        FieldType.regular("d4", 2) + FieldType.trivial("d4", 3) + FieldType.vector("d4"),
    ],
    ids=str,
)
def test_the_fused_norm_has_the_outputs_gradients_and_statistics_of_the_stepwise_one(monkeypatch, fields, scale):
    norm = randomise(FieldBatchNorm2d(fields, scale=scale)).double().train()
    x = (3 * torch.randn(3, fields.channels, 4, 5, dtype=torch.float64) + 2).requires_grad_()

    def results(layer):
        y = layer(x)
        return y, *torch.autograd.grad(y.sin().sum(), [x, *layer.parameters()]), layer.running_mean, layer.running_var

    fused = results(copy.deepcopy(norm))
    monkeypatch.setattr(fused_norm, "suits", lambda *_: False)
    stepwise = results(norm)
    assert "Normalise" in fused[0].grad_fn.name()
    assert "Normalise" not in stepwise[0].grad_fn.name()
    torch.testing.assert_close(fused, stepwise)


@pytest.mark.parametrize("preset", ["images", "objects", "kmnist-d8-reg-fast"])
def test_a_frozen_network_answers_alike_with_fewer_operations_and_leaves_the_original(preset):
    network = randomise(build_network(resolve(preset, None, {"model.width": 0.25}))).eval()
    before = copy.deepcopy(network.state_dict())
    frozen = freeze(network)
    with torch.no_grad():
        for x in (torch.rand(2, network.spec.channels, 28, width) for width in (28, 31)):
            assert relative_error(frozen(x), network(x)) < 1e-4
        assert meters.operations(lambda: frozen(x)) < meters.operations(lambda: network(x))
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)


def test_matrices_are_orthogonalised_together_as_they_are_alone():
    batches = [torch.randn(shape) for shape in ((2, 4, 9), (1, 7, 4), (3, 5, 5))]
    for x, together in zip(batches, orthogonalise(batches), strict=True):
        torch.testing.assert_close(together[:1], orthogonalise([x[:1]])[0], rtol=1e-3, atol=1e-4)
    assert all(0.6 < value < 1.3 for value in torch.linalg.svdvals(orthogonalise(batches)[0]).flatten())


@pytest.mark.parametrize("preset", ["images", "segment", "kmnist-d8-reg-fast"])
def test_a_pass_hands_the_device_few_operations(preset):
    config = resolve(preset)
    counts = {}
    for name in ("dense", "plain"):
        network = workloads.build_variant(config, name)
        x = torch.rand(2, network.spec.channels, 28, 28)
        counts[name] = meters.operations(workloads.forward_backward(network, x, torch.float32))
    assert counts["dense"] <= 2.5 * counts["plain"]
