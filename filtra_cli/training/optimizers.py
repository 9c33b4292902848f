"""Optimisers and learning-rate schedules."""

from typing import Any

import torch
from torch import Tensor, nn

from filtra_cli.config.schema import TrainConfig
from filtra_cli.nn.kernels import TransformedKernel
from filtra_cli.training.muon import Muon

_ADAM_BETA2 = 0.999  # torch's default


def parameter_groups(network: nn.Module, weight_decay: float, outer_layers: tuple[str, ...]) -> list[dict[str, Any]]:
    """Vectors, which are not decayed; the outer layers' matrices; and the hidden ones, which Muon orthogonalises.

    `outer_layers` are the starts of parameter names. A checkpoint numbers the optimiser's state in this order.
    """
    vectors = []
    output_matrices = []
    hidden_matrices = []
    for name, weight in network.named_parameters():
        if weight.dim() < 2:
            vectors.append(weight)
        elif name.startswith(outer_layers):
            output_matrices.append(weight)
        else:
            hidden_matrices.append(weight)
    return [
        {"params": vectors, "weight_decay": 0.0},
        {"params": output_matrices, "weight_decay": weight_decay},
        {"params": hidden_matrices, "weight_decay": weight_decay, "orthogonal": True},
    ]


def steerable_kernels(network: nn.Module) -> list[TransformedKernel]:
    return [layer for layer in network.modules() if isinstance(layer, TransformedKernel)]


def make_optimizer(network: nn.Module, config: TrainConfig) -> torch.optim.Optimizer:
    """`adam` and `sgd` decay every weight through the gradient, as the paper does. The others spare vectors."""
    weights = list(network.parameters())
    groups = parameter_groups(network, config.weight_decay, outer_layers=("head.output.",))
    device = weights[0].device
    tensor_lr = weights[0].new_full((), config.lr)
    if config.optimizer == "muon":
        return Muon(groups, tensor_lr, config.momentum)
    if config.optimizer == "group-muon":
        return Muon(groups, tensor_lr, config.momentum, steerable_kernels(network))

    # Unless they are fused or compiled, torch's optimisers would read a tensor back from the device.
    fused = True if device.type == "cuda" else None
    lr: Any = tensor_lr if fused or config.compile else config.lr
    betas = (config.momentum, _ADAM_BETA2)
    if config.optimizer == "sgd":
        return torch.optim.SGD(weights, lr, config.momentum, weight_decay=config.weight_decay, fused=fused)
    if config.optimizer == "adam":
        return torch.optim.Adam(weights, lr, betas, weight_decay=config.weight_decay, fused=fused)
    return torch.optim.AdamW(groups, lr, betas, fused=fused)


def set_learning_rate(optimizer: torch.optim.Optimizer, lr: float) -> None:
    """A tensor is filled in place, since a captured step reads it at its address."""
    for group in optimizer.param_groups:
        if isinstance(group["lr"], Tensor):
            group["lr"].fill_(lr)
        else:
            group["lr"] = lr


def learning_rate(config: TrainConfig, step: int, total_steps: int, steps_per_epoch: int) -> float:
    """The learning rate after `step` finished steps. The schedule has no state, so a checkpoint stores none."""
    if config.schedule == "step":
        epoch = step // steps_per_epoch
        drops = epoch // config.step_epochs
        return config.lr * config.step_factor**drops
    if config.schedule == "linear":
        progress = (step + 0.5) / total_steps  # The middle of the step, so that neither end has a rate of zero.
        if progress < config.warmup:
            return config.lr * (progress / config.warmup)
        return config.lr * ((1 - progress) / (1 - config.warmup))
    return config.lr
