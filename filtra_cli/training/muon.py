"""Muon (Jordan et al. 2024), and its form for steerable filters."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from filtra_cli.nn.kernels import TransformedKernel


def orthogonalise(matrices: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Push all singular values of a matrix, or of each in a batch, towards one by a quintic Newton-Schulz iteration."""
    tall, add = matrices.shape[-2] > matrices.shape[-1], torch.addmm if matrices.dim() == 2 else torch.baddbmm
    x = matrices.mT if tall else matrices
    x = x / ((x.norm() if x.dim() == 2 else x.norm(dim=(1, 2), keepdim=True)) + 1e-12)
    x = x.to(dtype or x.dtype)
    for _ in range(5):
        gram = x @ x.mT
        x = add(x, add(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return (x.mT if tall else x).to(matrices.dtype)


class Muon(torch.optim.Optimizer):
    """Orthogonalised momentum for groups marked `orthogonal`, and AdamW for the others.

    A weight is a matrix with a row for each output field. Its update is scaled to AdamW's usual size, so
    that one learning rate serves both.

    That evens out as many directions as there are fields, where a plain layer has one for each channel, and the
    gradient's strongest frequency over the group drowns the rest. The weights of `kernels` get back all of
    theirs: their filter is orthogonalised at each frequency. `dtype` is a lower precision to orthogonalise in.
    """

    def __init__(
        self,
        groups: Iterable[dict[str, Any]],
        lr: float,
        momentum: float,
        kernels: Iterable[TransformedKernel] = (),
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(groups, {"lr": lr, "momentum": momentum, "weight_decay": 0.0, "orthogonal": False})
        self._kernels: dict[Tensor, TransformedKernel] = {kernel.weight: kernel for kernel in kernels}
        self._orthogonalise = partial(orthogonalise, dtype=dtype)

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    update = self._update(weight, weight.grad, group)
                    weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(update, alpha=group["lr"])

    def _update(self, weight: Tensor, gradient: Tensor, group: dict[str, Any]) -> Tensor:
        state, momentum = self.state[weight], group["momentum"]
        if not state:
            state.update(count=0, mean=torch.zeros_like(gradient))
        state["count"] += 1
        mean = state["mean"].lerp_(gradient, 1 - momentum)
        if weight in self._kernels:
            update = self._kernels[weight].by_frequency(gradient.lerp(mean, momentum), self._orthogonalise)
            return update * (0.2 * math.sqrt(update.numel()) / (update.norm() + 1e-12))
        if group["orthogonal"]:
            matrix = gradient.lerp(mean, momentum).flatten(1)
            return self._orthogonalise(matrix).reshape(gradient.shape) * (0.2 * math.sqrt(max(matrix.shape)))
        square = state.setdefault("square", torch.zeros_like(gradient)).lerp_(gradient.square(), 0.01)
        return mean / (1 - momentum ** state["count"]) / ((square / (1 - 0.99 ** state["count"])).sqrt() + 1e-8)
