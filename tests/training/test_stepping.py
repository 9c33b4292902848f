"""One step: its update, its number of operations, and its compiled form."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from filtra_cli.machine.ranks import Ranks
from filtra_cli.nn import FieldType, SteerableConv2d
from filtra_cli.nn.kernels import TransformedKernel
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import build_network
from filtra_cli.tools.bench.meters import operations
from filtra_cli.training.muon import Muon
from filtra_cli.training.stepping import Stepper

CPU = torch.device("cpu")
SMALL = {"model.channels": "8,8", "model.pool_after": 1, "model.group": "c4", "model.hidden": 8, "data.size": 8}


def stepper_and_batch(preset, settings):
    torch.manual_seed(0)
    stepper = Stepper(build_network(resolve(preset, None, settings)), CPU, Ranks())
    task = stepper.task
    shape = (2, task.spec.channels, task.spec.size, task.spec.size)
    split = task.dummy_split(np.random.default_rng(0).integers(0, 256, shape, np.uint8))
    return stepper, task.batch(split, split.positions, task.training_transforms(2, 0), CPU)


@pytest.mark.parametrize(("preset", "limit"), [("kmnist-d8-reg-fast", 350), ("objects", 600)])
def test_a_step_hands_the_device_few_operations(preset, limit):
    stepper, batch = stepper_and_batch(preset, {"model.engine": "dense"})
    assert operations(lambda: stepper.step(batch, 2, 0, 1e-4)) <= limit


def newton_schulz(x):
    x = x / (x.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (-4.775 * gram + 2.0315 * gram @ gram) @ x
    return x


def written_update(kernel):
    """The first update of one kernel, from the method's description, one frequency at a time."""
    gradient = kernel.weight.grad
    if not isinstance(kernel, TransformedKernel):
        matrix = gradient.flatten(1)
        return newton_schulz(matrix).view_as(gradient) * 0.2 * max(matrix.shape) ** 0.5
    basis = torch.einsum("fg,ghc,gtx->fhxct", kernel.fourier, kernel.columns, kernel.duals).flatten(3)
    fields = "io" if kernel.transposed else "oi"
    spectra = torch.einsum(f"fhxw,oiw->f{fields}hx", basis, gradient)
    spectra = torch.stack([newton_schulz(spectrum.flatten(1)).view_as(spectrum) for spectrum in spectra])
    update = torch.einsum(f"fhxw,f{fields}hx->oiw", basis, spectra)
    return 0.2 * update / update.square().mean().sqrt()


@pytest.mark.parametrize("basis", ["complete", "paper", "harmonic"])
def test_batched_kernels_get_the_update_that_each_would_get_alone(basis):
    torch.manual_seed(0)
    mixed = FieldType.regular("d4", 3) + FieldType.trivial("d4", 5) + FieldType.vector("d4")
    wide = FieldType.regular("d4", 18)
    layers = nn.ModuleList(
        SteerableConv2d(source, target, size, bias=False, basis=basis)
        for source, target, size in [(mixed, mixed, 3), (mixed, wide, 3), (wide, mixed, 1)]
    ).double()
    kernels = [kernel for layer in layers for kernel in layer.kernels]
    for kernel in kernels:
        kernel.weight.data.zero_()
        kernel.weight.grad = torch.randn_like(kernel.weight)
    steerable = [kernel for kernel in kernels if isinstance(kernel, TransformedKernel)]
    Muon([{"params": list(layers.parameters()), "orthogonal": True}], 1.0, 0.9, steerable).step()
    for kernel in kernels:
        torch.testing.assert_close(-kernel.weight.detach(), written_update(kernel))


def test_muon_resumes_from_a_count_that_is_a_plain_number():
    weights = [torch.ones(3), torch.ones(3)]
    unbroken, resumed = (Muon([{"params": [weight]}], 0.1, 0.9) for weight in weights)
    weights[0].grad = torch.tensor([1.0, 2.0, 3.0])
    unbroken.step()
    stored = copy.deepcopy(unbroken.state_dict())
    stored["state"][0]["count"] = 1
    resumed.load_state_dict(stored)
    weights[1].copy_(weights[0])
    for weight, optimizer in zip(weights, (unbroken, resumed), strict=True):
        weight.grad = torch.tensor([3.0, -1.0, 0.5])
        optimizer.step()
    assert torch.equal(*weights)


def test_the_moving_average_warms_up_to_its_decay():
    stepper, batch = stepper_and_batch("images", SMALL | {"train.average": 0.6})
    for step, decay in [(0, 0.0), (9, 0.5), (100, 0.6)]:
        before = stepper.ema_model.head.output.bias.detach().clone()
        stepper.step(batch, 2, step, 0.1)
        expected = decay * before + (1 - decay) * stepper.network.head.output.bias
        torch.testing.assert_close(stepper.ema_model.head.output.bias, expected)


@pytest.mark.parametrize("optimizer", ["group-muon", "adamw"])
def test_a_compiled_step_learns_the_same_and_is_not_compiled_again(monkeypatch, optimizer):
    graphs = []
    torch_compile = torch.compile

    def keep_graph(graph, _):
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", lambda function, mode: torch_compile(function, backend=keep_graph))
    torch.compiler.reset()
    settings = SMALL | {"train.optimizer": optimizer, "train.average": 0.9, "train.precision": "float32"}
    eager, batch = stepper_and_batch("images", settings)
    compiled, _ = stepper_and_batch("images", settings | {"train.compile": True})
    graph_counts = []
    for step in range(4):
        losses = [stepper.step(batch, 2, step, 0.002 * (step + 1)) for stepper in (eager, compiled)]
        torch.testing.assert_close(*losses, rtol=1e-3, atol=1e-4)
        graph_counts.append(len(graphs))
    assert graph_counts[0] in (2, 3)  # The loss and the update, which torch's own optimisers cut in two.
    assert graph_counts[-1] == graph_counts[1]
    torch.testing.assert_close(compiled.ema_model.state_dict(), eager.ema_model.state_dict(), rtol=1e-2, atol=1e-3)


def test_clipping_bounds_the_step_of_plain_gradient_descent():
    descent = {"train.optimizer": "sgd", "train.momentum": 0, "train.weight_decay": 0, "train.precision": "float32"}

    def step_length(clip_norm):
        stepper, batch = stepper_and_batch(
            "kmnist-d8-reg", descent | {"model.width": 0.1, "train.clip_norm": clip_norm}
        )
        before = nn.utils.parameters_to_vector(stepper.network.parameters()).detach().clone()
        stepper.step(batch, 2, 0, 1.0)
        return (nn.utils.parameters_to_vector(stepper.network.parameters()) - before).norm().item()

    assert step_length(None) > 0.02
    assert step_length(0.01) == pytest.approx(0.01, rel=1e-3)
