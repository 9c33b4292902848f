"""Optimisers, learning-rate schedules and weight averaging."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from filtra_cli.config.schema import TrainConfig


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Push all singular values towards one, by the quintic Newton-Schulz iteration of Jordan et al. (2024)."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = matrix.T if tall else matrix
    x = x / (x.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.T if tall else x


class Muon(torch.optim.Optimizer):
    """Orthogonalised momentum for groups marked `orthogonal`, and AdamW for the others.

    A weight is a matrix with a row for each output field. Its update is scaled to AdamW's usual size, so
    that one learning rate serves both.
    """

    def __init__(self, groups: Iterable[dict[str, Any]], lr: float, momentum: float) -> None:
        super().__init__(groups, {"lr": lr, "momentum": momentum, "weight_decay": 0.0, "orthogonal": False})

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    update = self._update(weight.grad, self.state[weight], group)
                    weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(update, alpha=group["lr"])

    @staticmethod
    def _update(gradient: Tensor, state: dict[str, Any], group: dict[str, Any]) -> Tensor:
        if not state:
            state.update(count=0, mean=torch.zeros_like(gradient))
        momentum = group["momentum"]
        state["count"] += 1
        mean = state["mean"].lerp_(gradient, 1 - momentum)
        if group["orthogonal"]:
            matrix = gradient.lerp(mean, momentum).flatten(1)
            return _orthogonalise(matrix).reshape(gradient.shape) * (0.2 * math.sqrt(max(matrix.shape)))
        square = state.setdefault("square", torch.zeros_like(gradient)).lerp_(gradient.square(), 0.01)
        return mean / (1 - momentum ** state["count"]) / ((square / (1 - 0.99 ** state["count"])).sqrt() + 1e-8)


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
    for kept, current in zip(average.state_dict().values(), network.state_dict().values(), strict=True):
        kept.lerp_(current, share)
