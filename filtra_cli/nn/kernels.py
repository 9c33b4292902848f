"""Kernels between two blocks of fields: free weights times a fixed basis.

Axes: o output field, i input field, g output component, h input component, c base filter, t weight of a
base filter, x tap.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from filtra_cli.nn.modes import constant, holds_data
from filtra_cli.symmetry import bases
from filtra_cli.symmetry.bases import Basis
from filtra_cli.symmetry.fields import Block, join
from filtra_cli.symmetry.representations import Irrep, Regular, fourier_matrix

_ONE_PRODUCT = 10**7  # multiplies; up to here, one product with the whole basis is quicker than two with its factors


class Kernel(nn.Module, ABC):
    """The part of a convolution's filter that joins one input block to one output block."""

    whole: Tensor  # the basis, shaped (g, x, h, weight)

    def __init__(self, basis: Basis, target: Block, source: Block) -> None:
        super().__init__()
        self.basis, self.target, self.source = basis, target, source
        self.weight = nn.Parameter(torch.empty(target.fields, source.fields, self._weights_per_pair()))
        self._load_constants()

    @abstractmethod
    def _weights_per_pair(self) -> int: ...

    @abstractmethod
    def _constants(self) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def gain(self) -> float:
        """The mean square of an output channel, for weights and inputs of mean square one."""

    def products(self) -> Tensor:
        """The filter, shaped (g, x, h, o, i)."""
        whole, weight = self.whole, self.weight
        (*taps, count), (outputs, inputs, _) = whole.shape, weight.shape
        return (
            whole.view(math.prod(taps), count)
            .mm(weight.reshape(outputs * inputs, count).T)
            .view(*taps, outputs, inputs)
        )

    @torch.inference_mode(False)  # a layer that is moved in inference mode may yet be trained
    def _load_constants(self) -> None:
        for name, array in self._constants().items():
            tensor = torch.tensor(array, dtype=self.weight.dtype, device=self.weight.device)
            self.register_buffer(name, tensor.contiguous(), persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "whole" not in self._buffers:  # pickled by filtra 0.1
            self._load_constants()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        # Round the basis afresh from float64, so that .double() gains precision and .to_empty() loses none.
        super()._apply(fn, recurse)
        self._load_constants()
        return self


class TransformedKernel(Kernel):
    """Transformed copies of base filters, for a pair of blocks of which at least one is regular.

    A kernel out of a regular field is the transpose of one into it.
    """

    copies: Tensor
    columns: Tensor
    fourier: Tensor
    duals: Tensor

    @property
    def transposed(self) -> bool:
        return not isinstance(self.target.representation, Regular)

    def _constants(self) -> dict[str, np.ndarray]:
        copies, columns = self._factors()
        group, whole = self.target.representation.group, np.zeros(0)
        if max(16, self.target.fields * self.source.fields) * copies.size * columns[0].size <= _ONE_PRODUCT:
            whole = np.einsum("ghc,gtx->hxgct" if self.transposed else "ghc,gtx->gxhct", columns, copies)
            whole = whole.reshape(*whole.shape[:3], -1)
        return {
            "copies": copies,
            "columns": columns,
            "fourier": fourier_matrix(group),
            "duals": bases.duals(self.basis, group),
            "whole": whole,
        }

    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        other = (self.target if self.transposed else self.source).representation
        return bases.copies(self.basis, other.group), bases.columns(self.basis, other)

    def _weights_per_pair(self) -> int:
        copies, columns = self._factors()
        return columns.shape[2] * copies.shape[1]

    def gain(self) -> float:
        # Features are part noise and part smooth. Interpolation weakens a copy's response to the first only.
        copies, columns = self._factors()
        noise = np.square(copies).sum((1, 2)) @ np.square(columns).sum((1, 2))
        smooth = noise
        if self.source.representation.permutes and not self.transposed:
            smooth = np.square(copies.sum(2)).sum(1) @ np.square(columns.sum(1)).sum(1)
        return float(noise + smooth) / 2 * self.source.fields / self.target.representation.size

    def products(self) -> Tensor:
        if self.whole.numel():
            return super().products()
        products = _products(self.weight, self.columns, self.copies[:, None])
        return products.permute(1, 2, 0, 3, 4) if self.transposed else products.transpose(1, 2)

    def by_frequency(self, weights: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """A gradient of the weights as one of the filter, and the way from a changed one to the nearest weights.

        It is a matrix for each frequency of the group, all shaped (g, field of the regular side, the rest).
        """
        with torch.enable_grad():
            weights = weights.detach().requires_grad_()
            products = _products(weights, self.columns, self.duals[:, None]).movedim(4 if self.transposed else 3, 1)

        def back(spectrum: Tensor) -> Tensor:
            return torch.autograd.grad(products, weights, (self.fourier.T @ spectrum.flatten(1)).view(products.shape))[
                0
            ]

        return (self.fourier @ products.detach().flatten(1)).view(len(products), products.shape[1], -1), back

    def expand_folded(self) -> Tensor:
        """The filter as the spectral engine takes it, shaped (s out, s in, x, h · i, g · o).

        Each s is 0 for the sums of the channels that the half turn swaps, and 1 for their differences, so g
        and h run over half of the group. Between like kinds the filter is even and between unlike ones odd,
        so x runs over half of the taps, each added to or taken from its opposite.
        """
        half, taps = len(self.copies) // 2, (self.copies.shape[2] + 1) // 2
        first, second = self.columns[:half].chunk(2, 1)
        near, far = self.copies[:half, :, :taps], self.copies[:half].flip(2)[:, :, :taps]
        even, odd = near + far, near - far
        products = _products(
            self.weight.transpose(0, 1),
            torch.stack([first + second, first - second], 1),
            torch.stack([torch.cat([even, odd], 2), torch.cat([odd, even], 2)], 1)[:, :, None],
        )
        folded = products.unflatten(3, (2, taps)).permute(3, 1, 4, 2, 5, 0, 6)
        return folded.reshape(2, 2, taps, self.source.channels // 2, -1)


def _products(weight: Tensor, columns: Tensor, copies: Tensor) -> Tensor:
    """From weights (a, b, c · t), columns (..., c) and copies (..., t, x) to filters (..., x, a, b)."""
    a, b = weight.shape[:2]
    mixed = columns.flatten(0, -2) @ weight.permute(2, 0, 1).reshape(columns.shape[-1], -1)
    return (copies.mT @ mixed.view(*columns.shape[:-1], -1, a * b)).unflatten(-1, (a, b))


class IrrepKernel(Kernel):
    """A weighted sum of whole kernels, for a pair of irreps."""

    def _constants(self) -> dict[str, np.ndarray]:
        target, source = self.target.representation, self.source.representation
        assert isinstance(target, Irrep) and isinstance(source, Irrep)
        return {"whole": bases.between_irreps(self.basis, target, source).transpose(1, 3, 2, 0).copy()}

    def _weights_per_pair(self) -> int:
        return self._constants()["whole"].shape[3]

    def gain(self) -> float:
        return self.weight.shape[2] * self.source.fields / self.target.representation.size


def kernel_between(basis: Basis, target: Block, source: Block) -> Kernel:
    regular = any(isinstance(block.representation, Regular) for block in (target, source))
    return (TransformedKernel if regular else IrrepKernel)(basis, target, source)


def _arranged(products: Sequence[Tensor], width: int) -> Tensor:
    parts = [
        part.permute(0, 3, 1, 2, 4).contiguous().view(part.shape[0] * part.shape[3], part.shape[1], -1)
        for part in products
    ]
    return join([join(parts[start : start + width], 2) for start in range(0, len(parts), width)], 0)


def _places(width: int, *shapes: tuple[int, ...]) -> Tensor:
    sizes = [math.prod(shape) for shape in shapes]
    places = torch.arange(sum(sizes), device="cpu").split(sizes)
    return _arranged([part.view(shape) for part, shape in zip(places, shapes, strict=True)], width)


def filter_of(kernels: Sequence[Kernel], width: int) -> Tensor:
    """The filter (output channel, x, input channel) of a grid of kernels, with `width` of them to an output block."""
    products = [kernel.products() for kernel in kernels]
    if len(products) == 1 or not holds_data(products[0]):
        return _arranged(products, width)
    # One gather in place of a copy for each block and each row.
    places = constant(_places, products[0], width, *(tuple(map(int, part.shape)) for part in products))
    return torch.cat([part.flatten() for part in products]).index_select(0, places.flatten()).view(places.shape)
