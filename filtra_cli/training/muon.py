"""Muon (Jordan et al. 2024), and its form for steerable filters. Its work is batched over the layers."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from filtra_cli.nn.kernels import TransformedKernel
from filtra_cli.nn.modes import constant


def _whitening(grams: Tensor) -> Tensor:
    """From a batch of X Xᵀ, the matrices that take each X through five quintic Newton-Schulz steps.

    A step multiplies X by a polynomial of X Xᵀ, so the steps need only these small squares.
    """
    squares = grams.diagonal(0, 1, 2).sum(1)[:, None, None] + 1e-24
    grams, eye = grams / squares, constant(torch.eye, grams, grams.shape[1])
    total = eye * squares.rsqrt()
    for step in range(5):
        factor = torch.baddbmm(grams, grams, grams, beta=-4.775, alpha=2.0315).add_(eye, alpha=3.4445)
        total, grams = factor @ total, factor @ grams @ factor if step < 4 else grams
    return total


def orthogonalise(batches: Sequence[Tensor]) -> list[Tensor]:
    """Push all singular values of each matrix in these batches towards one."""
    wide = [x.mT if x.shape[1] > x.shape[2] else x for x in batches]
    alike = defaultdict[int, list[int]](list)
    for number, x in enumerate(wide):
        alike[x.shape[1]].append(number)
    for numbers in alike.values():
        factors = _whitening(torch.cat([wide[n] @ wide[n].mT for n in numbers]))
        for n, factor in zip(numbers, factors.split([len(wide[n]) for n in numbers]), strict=True):
            wide[n] = factor @ wide[n]
    return [x.mT if given.shape[1] > given.shape[2] else x for x, given in zip(wide, batches, strict=True)]


class Muon(torch.optim.Optimizer):
    """Orthogonalised momentum for groups marked `orthogonal`, and AdamW for the others.

    A weight is a matrix with a row for each output field. Its update is scaled to AdamW's usual size, so
    that one learning rate serves both.

    That evens out as many directions as there are fields, where a plain layer has one for each channel, and the
    gradient's strongest frequency over the group drowns the rest. The weights of `kernels` get back all of
    theirs: their filter is orthogonalised at each frequency.
    """

    def __init__(
        self, groups: Iterable[dict[str, Any]], lr: float, momentum: float, kernels: Iterable[TransformedKernel] = ()
    ) -> None:
        super().__init__(groups, {"lr": lr, "momentum": momentum, "weight_decay": 0.0, "orthogonal": False})
        self._kernels: dict[Tensor, TransformedKernel] = {kernel.weight: kernel for kernel in kernels}

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            parts = defaultdict[bool, list[Tensor]](list)
            for weight in group["params"]:
                if weight.grad is not None and weight.numel():
                    parts[group["orthogonal"] or weight in self._kernels].append(weight)
            for orthogonal, weights in parts.items():
                gradients = [weight.grad for weight in weights if weight.grad is not None]
                means = self._kept(weights, "mean")
                torch._foreach_lerp_(means, gradients, 1 - group["momentum"])
                for weight in weights:
                    self.state[weight]["count"] = self.state[weight].get("count", 0) + 1
                updates = (self._orthogonal if orthogonal else self._adam)(weights, gradients, means, group["momentum"])
                torch._foreach_mul_(weights, 1 - group["lr"] * group["weight_decay"])
                torch._foreach_add_(weights, [*updates], alpha=-group["lr"])

    def _kept(self, weights: list[Tensor], name: str) -> list[Tensor]:
        for weight in weights:
            if name not in self.state[weight]:
                self.state[weight][name] = torch.zeros_like(weight)
        return [self.state[weight][name] for weight in weights]

    def _adam(self, weights: list[Tensor], gradients: Any, means: list[Tensor], momentum: float) -> Sequence[Tensor]:
        squares, counts = self._kept(weights, "square"), [self.state[weight]["count"] for weight in weights]
        torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), 0.01)
        spreads = torch._foreach_sqrt(torch._foreach_div(squares, [1 - 0.99**count for count in counts]))
        torch._foreach_add_(spreads, 1e-8)
        torch._foreach_mul_(spreads, [1 - momentum**count for count in counts])
        return torch._foreach_div(means, spreads)

    def _orthogonal(self, weights: list[Tensor], gradients: Any, means: list[Tensor], momentum: float) -> list[Tensor]:
        forms = [
            self._kernels[weight].by_frequency(ahead) if weight in self._kernels else (ahead.flatten(1)[None], None)
            for weight, ahead in zip(weights, torch._foreach_lerp(gradients, means, momentum), strict=True)
        ]
        updates = []
        for weight, (_, back), matrices in zip(weights, forms, orthogonalise([form[0] for form in forms]), strict=True):
            if back is None:
                updates.append(matrices.reshape(weight.shape) * (0.2 * math.sqrt(max(matrices.shape))))
            else:
                update = back(matrices)
                updates.append(update.div_(update.norm().add_(1e-12)).mul_(0.2 * math.sqrt(update.numel())))
        return updates
