"""Kernels between two blocks of fields: free weights times a fixed basis.

Axes: o output field, i input field, g output component, h input component, c base filter, t weight of a
base filter, x tap.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from filtra_cli.symmetry import bases
from filtra_cli.symmetry.bases import Basis
from filtra_cli.symmetry.fields import Block
from filtra_cli.symmetry.representations import Irrep, Regular


class Kernel(nn.Module, ABC):
    """The part of a convolution's filter that joins one input block to one output block."""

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

    @abstractmethod
    def expand(self) -> Tensor:
        """The filter, shaped (g, o, x, h, i)."""

    def _load_constants(self) -> None:
        for name, array in self._constants().items():
            tensor = torch.tensor(array, dtype=self.weight.dtype, device=self.weight.device)
            self.register_buffer(name, tensor.contiguous(), persistent=False)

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

    @property
    def transposed(self) -> bool:
        return not isinstance(self.target.representation, Regular)

    def _constants(self) -> dict[str, np.ndarray]:
        other = (self.target if self.transposed else self.source).representation
        return {"copies": bases.copies(self.basis, other.group), "columns": bases.columns(self.basis, other)}

    def _weights_per_pair(self) -> int:
        constants = self._constants()
        return constants["columns"].shape[2] * constants["copies"].shape[1]

    def gain(self) -> float:
        # Features are part noise and part smooth. Interpolation weakens a copy's response to the first only.
        copies, columns = self._constants().values()
        noise = np.square(copies).sum((1, 2)) @ np.square(columns).sum((1, 2))
        smooth = noise
        if self.source.representation.permutes and not self.transposed:
            smooth = np.square(copies.sum(2)).sum(1) @ np.square(columns.sum(1)).sum(1)
        return float(noise + smooth) / 2 * self.source.fields / self.target.representation.size

    def _products(self, weight: Tensor, elements: int) -> Tensor:
        """From weights (a, b, c·t) to the first rows of the kernel, shaped (g, h, x, a, b)."""
        a, b = weight.shape[:2]
        _, components, filters = self.columns.shape
        mixed = self.columns[:elements].flatten(0, 1) @ weight.permute(2, 0, 1).reshape(filters, -1)
        taps = self.copies[:elements, None].mT @ mixed.view(elements, components, -1, a * b)
        return taps.unflatten(-1, (a, b))

    def expand(self) -> Tensor:
        products = self._products(self.weight, len(self.copies))
        return products.permute(1, 3, 2, 0, 4) if self.transposed else products.permute(0, 3, 2, 1, 4)

    def expand_half(self) -> Tensor:
        """The first half of the output channels, shaped (x, input channel, output channel)."""
        products = self._products(self.weight.transpose(0, 1), len(self.copies) // 2)
        return products.permute(2, 1, 3, 0, 4).reshape(products.shape[2], self.source.channels, -1)


class IrrepKernel(Kernel):
    """A weighted sum of whole kernels, for a pair of irreps."""

    kernels: Tensor

    def _constants(self) -> dict[str, np.ndarray]:
        target, source = self.target.representation, self.source.representation
        assert isinstance(target, Irrep) and isinstance(source, Irrep)
        return {"kernels": bases.between_irreps(self.basis, target, source).transpose(0, 1, 3, 2).copy()}

    def _weights_per_pair(self) -> int:
        return len(self._constants()["kernels"])

    def gain(self) -> float:
        return self.weight.shape[2] * self.source.fields / self.target.representation.size

    def expand(self) -> Tensor:
        return torch.einsum("oit,tgxh->goxhi", self.weight, self.kernels)


def kernel_between(basis: Basis, target: Block, source: Block) -> Kernel:
    regular = any(isinstance(block.representation, Regular) for block in (target, source))
    return (TransformedKernel if regular else IrrepKernel)(basis, target, source)
