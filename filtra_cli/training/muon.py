"""Muon (Jordan et al. 2024), and its form for steerable filters.

The work is batched over the layers, and no number is read back from the device.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.nn.kernels import TransformedKernel
from filtra_cli.nn.modes import constant
from filtra_cli.training.spectra import KernelBatch, group_by_basis

# Muon's Newton-Schulz iteration: X becomes (LINEAR + CUBIC · X Xᵀ + QUINTIC · (X Xᵀ)²) X.
_LINEAR = 3.4445
_CUBIC = -4.775
_QUINTIC = 2.0315
_ITERATIONS = 5

_SIZE_STEP = 16  # Sizes in one interval of this length share a batch: so little padding costs less than more calls.
_UPDATE_RMS = 0.2  # The usual root mean square of AdamW's update, so that one learning rate serves both methods.
_NORM_EPSILON = 1e-12  # Keeps a gradient of zeros from being divided by zero.
_ADAM_BETA2 = 0.99
_ADAM_EPSILON = 1e-8


def _whitening(grams: Tensor) -> Tensor:
    """From a batch of Gram matrices X Xᵀ, the matrices that take each X through the Newton-Schulz iteration.

    An iteration multiplies X by a polynomial of X Xᵀ, so it needs only these small squares.
    """
    squared_norms = grams.diagonal(0, 1, 2).sum(1)[:, None, None] + _NORM_EPSILON**2
    grams = grams / squared_norms
    identity = constant(torch.eye, grams, grams.shape[1])
    whitening = identity * squared_norms.rsqrt()
    for iteration in range(1, _ITERATIONS + 1):
        polynomial = torch.baddbmm(grams, grams, grams, beta=_CUBIC, alpha=_QUINTIC).add_(identity, alpha=_LINEAR)
        whitening = polynomial @ whitening
        if iteration < _ITERATIONS:
            grams = polynomial @ grams @ polynomial
    return whitening


def _padded_whitening(grams: dict[int, Tensor]) -> dict[int, Tensor]:
    """`_whitening` for batches of several sizes at once, under the same keys. Zero padding does not alter it."""
    by_size: dict[int, list[int]] = defaultdict(list)
    for key, gram in grams.items():
        by_size[gram.shape[1]].append(key)
    largest = max(by_size)

    padded = []
    for size, keys in by_size.items():
        joined = torch.cat([grams[key] for key in keys])
        padded.append(F.pad(joined, [0, largest - size] * 2) if size < largest else joined)

    order = [key for keys in by_size.values() for key in keys]
    parts = _whitening(torch.cat(padded)).split([len(grams[key]) for key in order])
    whitenings = {}
    for key, part in zip(order, parts, strict=True):
        size = grams[key].shape[1]
        whitenings[key] = part[:, :size, :size]
    return whitenings


def _is_tall(matrices: Tensor) -> bool:
    return matrices.shape[1] > matrices.shape[2]


def orthogonalise(batches: Sequence[Tensor]) -> list[Tensor]:
    """Push all singular values of each matrix towards one. Each batch is shaped (matrix, row, column)."""
    similar_grams: dict[int, dict[int, Tensor]] = defaultdict(dict)
    for index, x in enumerate(batches):
        gram = x.mT @ x if _is_tall(x) else x @ x.mT
        similar_grams[math.ceil(gram.shape[1] / _SIZE_STEP)][index] = gram

    whitenings: dict[int, Tensor] = {}
    for grams in similar_grams.values():
        whitenings |= _padded_whitening(grams)
    return [x @ whitenings[index].mT if _is_tall(x) else whitenings[index] @ x for index, x in enumerate(batches)]


def _orthogonal_updates(
    directions: dict[Tensor, Tensor], plain_weights: list[Tensor], kernel_batches: list[KernelBatch]
) -> dict[Tensor, Tensor]:
    """Orthogonalise each weight's direction: a plain weight's as one matrix, and a kernel's at each frequency."""
    matrices = {weight: directions[weight].flatten(1)[None] for weight in plain_weights}
    for batch in kernel_batches:
        spectra = batch.to_spectra([directions[weight] for weight in batch.weights])
        matrices |= dict(zip(batch.weights, spectra, strict=True))
    orthogonal = dict(zip(matrices, orthogonalise(list(matrices.values())), strict=True))

    plain_updates = {weight: orthogonal[weight].reshape(weight.shape) for weight in plain_weights}
    if plain_updates:  # An orthogonal matrix has a mean square of one over its longer side.
        scales = [_UPDATE_RMS * math.sqrt(max(orthogonal[weight].shape)) for weight in plain_weights]
        torch._foreach_mul_(list(plain_updates.values()), scales)

    kernel_updates: dict[Tensor, Tensor] = {}
    for batch in kernel_batches:
        updates = batch.from_spectra([orthogonal[weight] for weight in batch.weights])
        kernel_updates |= dict(zip(batch.weights, updates, strict=True))
    if kernel_updates:
        _set_root_mean_square(list(kernel_updates.values()), _UPDATE_RMS)
    return plain_updates | kernel_updates


def _set_root_mean_square(tensors: list[Tensor], target: float) -> None:
    """Scale each tensor in place."""
    norms = torch._foreach_norm(tensors)
    torch._foreach_add_(norms, _NORM_EPSILON)
    torch._foreach_div_(norms, [target * math.sqrt(tensor.numel()) for tensor in tensors])
    torch._foreach_div_(tensors, norms)


def _gradients(weights: list[Tensor]) -> list[Tensor]:
    return [weight.grad for weight in weights if weight.grad is not None]


class Muon(torch.optim.Optimizer):
    """Orthogonalised Nesterov momentum for parameter groups marked `orthogonal`, and AdamW for the others.

    A weight counts as a matrix with a row for each output field. That evens out only as many directions as there are
    fields, where a plain layer has one for each channel, and the gradient's strongest frequency over the group
    drowns the rest. So for the weights of `kernels`, the expanded filter is orthogonalised at each frequency.

    `lr` may be a tensor on the weights' device, which a compiled step can read without being compiled again.
    """

    def __init__(
        self,
        groups: Iterable[dict[str, Any]],
        lr: float | Tensor,
        momentum: float,
        kernels: Iterable[TransformedKernel] = (),
    ) -> None:
        super().__init__(groups, {"lr": lr, "momentum": momentum, "weight_decay": 0.0, "orthogonal": False})
        self._kernel_groups = group_by_basis(kernels)
        self._kernels: dict[Tensor, TransformedKernel] = {
            kernel.weight: kernel for alike in self._kernel_groups for kernel in alike
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A stored count of updates may be a plain number."""
        super().load_state_dict(state_dict)
        for weight, state in self.state.items():
            if "count" in state:
                state["count"] = torch.as_tensor(state["count"]).to(weight)

    def __getstate__(self) -> dict[str, Any]:
        """torch's optimisers would leave the kernels out of a copy or a pickle."""
        return super().__getstate__() | {"_kernel_groups": self._kernel_groups, "_kernels": self._kernels}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the weights. A `closure` computes the loss and its gradients first, and that loss is returned."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._update_weights()
        return loss

    @torch.no_grad()
    def _update_weights(self) -> None:
        trained = [self._trained_weights(group) for group in self.param_groups]
        updates: dict[Tensor, Tensor] = {}
        directions: dict[Tensor, Tensor] = {}
        for group, weights in zip(self.param_groups, trained, strict=True):
            orthogonal = [weight for weight in weights if self._is_orthogonal(weight, group)]
            others = [weight for weight in weights if not self._is_orthogonal(weight, group)]
            if orthogonal:
                directions |= dict(zip(orthogonal, self._nesterov(orthogonal, group["momentum"]), strict=True))
            if others:
                updates |= dict(zip(others, self._adam(others, group["momentum"]), strict=True))

        plain_weights = [weight for weight in directions if weight not in self._kernels]
        kernel_batches = []
        for alike in self._kernel_groups:
            trained_kernels = [kernel for kernel in alike if kernel.weight in directions]
            if trained_kernels:
                kernel_batches.append(KernelBatch(trained_kernels))
        updates |= _orthogonal_updates(directions, plain_weights, kernel_batches)

        for group, weights in zip(self.param_groups, trained, strict=True):
            if weights:
                self._descend(group, weights, [updates[weight] for weight in weights])

    @staticmethod
    def _trained_weights(group: dict[str, Any]) -> list[Tensor]:
        return [weight for weight in group["params"] if weight.grad is not None and weight.numel() > 0]

    def _is_orthogonal(self, weight: Tensor, group: dict[str, Any]) -> bool:
        return group["orthogonal"] or weight in self._kernels

    def _state(self, weights: list[Tensor], name: str) -> list[Tensor]:
        """Each weight's `mean` gradient, mean `square` gradient or `count` of updates. All start at zero."""
        for weight in weights:
            if name not in self.state[weight]:
                self.state[weight][name] = weight.new_zeros(()) if name == "count" else torch.zeros_like(weight)
        return [self.state[weight][name] for weight in weights]

    def _nesterov(self, weights: list[Tensor], momentum: float) -> Sequence[Tensor]:
        """Update the mean gradients, and return the directions of Nesterov's momentum."""
        gradients = _gradients(weights)
        means = self._state(weights, "mean")
        torch._foreach_lerp_(means, gradients, 1 - momentum)
        return torch._foreach_lerp(gradients, means, momentum)

    def _adam(self, weights: list[Tensor], momentum: float) -> Sequence[Tensor]:
        """Update Adam's state, and return its bias-corrected updates."""
        gradients = _gradients(weights)
        means = self._state(weights, "mean")
        squares = self._state(weights, "square")
        counts = self._state(weights, "count")
        torch._foreach_lerp_(means, gradients, 1 - momentum)
        torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), 1 - _ADAM_BETA2)
        torch._foreach_add_(counts, 1)

        steps = torch.stack(counts)
        mean_corrections = (1 - momentum**steps).unbind()
        square_corrections = (1 - _ADAM_BETA2**steps).unbind()
        denominators = torch._foreach_div(squares, square_corrections)
        torch._foreach_sqrt_(denominators)
        torch._foreach_add_(denominators, _ADAM_EPSILON)
        torch._foreach_mul_(denominators, mean_corrections)
        return torch._foreach_div(means, denominators)

    @staticmethod
    def _descend(group: dict[str, Any], weights: list[Tensor], updates: list[Tensor]) -> None:
        """Apply decoupled weight decay and the updates, which are overwritten."""
        if group["weight_decay"]:
            torch._foreach_mul_(weights, 1 - group["lr"] * group["weight_decay"])
        torch._foreach_mul_(updates, group["lr"])
        torch._foreach_sub_(weights, updates)
