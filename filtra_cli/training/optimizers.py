"""Optimisers, learning-rate schedules and weight averaging."""

from typing import Any

import torch
from torch import nn

from filtra_cli.config.schema import TrainConfig
from filtra_cli.nn.kernels import TransformedKernel
from filtra_cli.training.muon import Muon


def make_optimizer(network: nn.Module, config: TrainConfig) -> torch.optim.Optimizer:
    """`adam` and `sgd` decay every weight through the gradient, as the paper does; the others spare vectors."""
    weights = list(network.parameters())
    decay, betas = config.weight_decay, (config.momentum, 0.999)
    if config.optimizer == "sgd":
        return torch.optim.SGD(weights, config.lr, config.momentum, weight_decay=decay)
    if config.optimizer == "adam":
        return torch.optim.Adam(weights, config.lr, betas, weight_decay=decay)
    vectors = {"params": [weight for weight in weights if weight.dim() < 2], "weight_decay": 0.0}
    matrices = {name: weight for name, weight in network.named_parameters() if weight.dim() >= 2}
    output = [matrices.pop(name) for name in list(matrices) if name.startswith("head.output.")]
    groups: list[dict[str, Any]] = [
        vectors,
        {"params": output, "weight_decay": decay},
        {"params": list(matrices.values()), "weight_decay": decay, "orthogonal": True},
    ]
    if config.optimizer == "muon":
        return Muon(groups, config.lr, config.momentum)
    if config.optimizer == "group-muon":
        kernels = [layer for layer in network.modules() if isinstance(layer, TransformedKernel)]
        return Muon(groups, config.lr, config.momentum, kernels)
    return torch.optim.AdamW(groups, config.lr, betas)


def learning_rate(config: TrainConfig, step: int, total_steps: int, steps_per_epoch: int) -> float:
    """The rate for the step after `step` finished ones. It has no state, so a resumed run needs none."""
    if config.schedule == "step":
        return config.lr * config.step_factor ** (step // steps_per_epoch // config.step_epochs)
    if config.schedule == "linear":
        done = (step + 0.5) / total_steps
        return config.lr * (done / config.warmup if done < config.warmup else (1 - done) / (1 - config.warmup))
    return config.lr


@torch.no_grad()
def update_average(average: nn.Module, network: nn.Module, decay: float, step: int) -> None:
    """An exponential moving average of weights and running statistics, which forgets its start quickly."""
    share = 1 - min(decay, step / (step + 9))
    pairs = list(zip(average.state_dict().values(), network.state_dict().values(), strict=True))
    kept, current = zip(*(pair for pair in pairs if pair[0].is_floating_point()), strict=True)
    torch._foreach_lerp_(kept, current, share)
    for count, latest in (pair for pair in pairs if not pair[0].is_floating_point()):
        count.copy_(latest)
