"""Kernels between two blocks of fields: free weights times a fixed basis from `symmetry/`.

Axes: o output field, i input field, g output component, h input component, c base filter, t weight of a
base filter, x tap.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, final

import numpy as np
import torch
from torch import Tensor, nn

from filtra_cli.nn.modes import constant, is_eager_tensor
from filtra_cli.symmetry import bases, filtra
from filtra_cli.symmetry.bases import Basis
from filtra_cli.symmetry.fields import Block, join
from filtra_cli.symmetry.representations import Irrep, Regular

# Up to this many multiplies, one product with the full basis is quicker than two products with its factors.
_MAX_FULL_BASIS_MULTIPLIES = 10**7
# Counting at least this many pairs of fields also bounds the memory that the full basis takes.
_MIN_FIELD_PAIRS = 16


class Kernel(nn.Module, ABC):
    """The part of a convolution's filter that joins one input block to one output block.

    `weight` is shaped (o, i, weights for a pair of fields). The basis is kept in buffers outside the state dict.
    """

    full_basis: Tensor  # (g, x, h, weight)

    def __init__(self, basis: Basis, target: Block, source: Block) -> None:
        super().__init__()
        self.basis = basis
        self.target = target
        self.source = source
        self.weight = nn.Parameter(torch.empty(target.fields, source.fields, self._weights_per_pair()))
        self._load_constants()

    @abstractmethod
    def _weights_per_pair(self) -> int:
        """The number of weights between one input field and one output field."""

    @abstractmethod
    def _constants(self) -> dict[str, np.ndarray]:
        """The buffers by name, in float64."""

    @abstractmethod
    def gain(self) -> float:
        """The mean square of an output channel, for weights and inputs of mean square one."""

    def forward(self) -> Tensor:
        """The filter, shaped (g, x, h, o, i). Call the module for it, so that hooks on `weight`, as of pruning, run."""
        weight = self.weight
        out_fields, in_fields, weights_per_pair = weight.shape
        pair_shape = self.full_basis.shape[:3]
        basis_matrix = self.full_basis.view(math.prod(pair_shape), weights_per_pair)
        weight_matrix = weight.reshape(out_fields * in_fields, weights_per_pair)
        return basis_matrix.mm(weight_matrix.T).view(*pair_shape, out_fields, in_fields)

    @torch.inference_mode(False)  # a layer that is moved in inference mode may yet be trained
    def _load_constants(self) -> None:
        """Make the buffers anew, with the dtype and device of the weights."""
        weight = next(self.parameters())  # under pruning, `self.weight` is a stale product
        for name, array in self._constants().items():
            tensor = torch.tensor(array, dtype=weight.dtype, device=weight.device)
            self.register_buffer(name, tensor.contiguous(), persistent=False)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        # With `assign=True` the weights take the dtype and device of the state dict, which holds no basis.
        weight = next(self.parameters())
        if weight.device != self.full_basis.device or weight.dtype != self.full_basis.dtype:
            self._load_constants()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        # Round the basis afresh from float64, so that .double() gains precision and .to_empty() loses none.
        super()._apply(fn, recurse)
        self._load_constants()
        return self


@final
class TransformedKernel(Kernel):
    """A kernel of `symmetry/filtra.py`, made of transformed copies of base filters. One block or both are regular."""

    copies: Tensor  # (g, t, x)
    columns: Tensor  # (g, h, c)
    fourier: Tensor  # (frequency, g), for the optimiser `group-muon`
    duals: Tensor  # (g, t, x), the dual basis of `copies`, for the same

    @property
    def transposed(self) -> bool:
        """Whether the kernel leads from a regular field to an irrep, and so is the transpose of one that leads back."""
        return not isinstance(self.target.representation, Regular)

    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The copies and the columns, in float64."""
        other_block = self.target if self.transposed else self.source
        representation = other_block.representation
        return bases.copies(self.basis, representation.group), bases.columns(self.basis, representation)

    def _constants(self) -> dict[str, np.ndarray]:
        copies, columns = self._factors()
        group = self.target.representation.group
        return {
            "copies": copies,
            "columns": columns,
            "fourier": filtra.fourier_matrix(group),
            "duals": bases.duals(self.basis, group),
            "full_basis": self._full_basis_if_small(),
        }

    def _full_basis_if_small(self) -> np.ndarray:
        """The basis (g, x, h, weight), or an empty array where it is quicker to multiply by its two factors."""
        copies, columns = self._factors()
        field_pairs = max(_MIN_FIELD_PAIRS, self.target.fields * self.source.fields)
        if field_pairs * copies.size * columns[0].size > _MAX_FULL_BASIS_MULTIPLIES:
            return np.zeros(0)
        full_basis = filtra.kernel_basis(columns, copies)
        if self.transposed:
            full_basis = filtra.reverse(full_basis)
        return full_basis.reshape(*full_basis.shape[:3], -1)

    def _weights_per_pair(self) -> int:
        copies, columns = self._factors()
        return columns.shape[2] * copies.shape[1]

    def gain(self) -> float:
        # Interpolation weakens a copy's response to white noise, but not to a flat patch. Features are some of each.
        copies, columns = self._factors()
        noise_gain = np.square(copies).sum((1, 2)) @ np.square(columns).sum((1, 2))
        flat_gain = noise_gain
        if self.source.representation.permutes and not self.transposed:
            flat_gain = np.square(copies.sum(2)).sum(1) @ np.square(columns.sum(1)).sum(1)
        return float(noise_gain + flat_gain) / 2 * self.source.fields / self.target.representation.size

    def forward(self, folded: bool = False) -> Tensor:
        """The filter (g, x, h, o, i), or with `folded` that of `expand_folded`."""
        if folded:
            return self.expand_folded()
        if self.full_basis.numel():
            return super().forward()
        filters = _expand_by_factors(self.weight, self.columns, self.copies[:, None])  # (g, h, x, o, i)
        return filters.permute(1, 2, 0, 3, 4) if self.transposed else filters.transpose(1, 2)

    def expand_folded(self) -> Tensor:
        """The filter as the spectral engine takes it, shaped (s out, s in, x, h · i, g · o).

        Each s is 0 for the sums of the channels that the half turn swaps, and 1 for their differences, so g and h
        run over half of the group. Where both s are equal the filter is even in x, and elsewhere it is odd. So x runs
        over half of the taps, each added to or subtracted from the opposite tap.
        """
        half_order = len(self.copies) // 2
        half_taps = (self.copies.shape[2] + 1) // 2

        first_half, second_half = self.columns[:half_order].chunk(2, 1)
        columns = torch.stack([first_half + second_half, first_half - second_half], 1)

        taps = self.copies[:half_order, :, :half_taps]
        opposite_taps = self.copies[:half_order].flip(2)[:, :, :half_taps]
        even = taps + opposite_taps
        odd = taps - opposite_taps
        copies = torch.stack([torch.cat([even, odd], 2), torch.cat([odd, even], 2)], 1)

        filters = _expand_by_factors(self.weight.transpose(0, 1), columns, copies[:, :, None])
        filters = filters.unflatten(3, (2, half_taps))  # (g, s in, h, s out, x, i, o)
        return filters.permute(3, 1, 4, 2, 5, 0, 6).reshape(2, 2, half_taps, self.source.channels // 2, -1)


def _expand_by_factors(weight: Tensor, columns: Tensor, copies: Tensor) -> Tensor:
    """From weights (a, b, c · t), columns (..., c) and copies (..., t, x) to filters (..., x, a, b)."""
    a, b = weight.shape[:2]
    base_filters = weight.permute(2, 0, 1).reshape(columns.shape[-1], -1)
    mixed = (columns.flatten(0, -2) @ base_filters).view(*columns.shape[:-1], -1, a * b)
    return (copies.mT @ mixed).unflatten(-1, (a, b))


@final
class IrrepKernel(Kernel):
    """A weighted sum of orthonormal harmonic kernels, between two blocks of irreps."""

    def _constants(self) -> dict[str, np.ndarray]:
        target = self.target.representation
        source = self.source.representation
        assert isinstance(target, Irrep)
        assert isinstance(source, Irrep)
        kernels = bases.between_irreps(self.basis, target, source)  # (weight, g, h, x)
        return {"full_basis": kernels.transpose(1, 3, 2, 0).copy()}

    def _weights_per_pair(self) -> int:
        return self._constants()["full_basis"].shape[3]

    def gain(self) -> float:
        return self.weight.shape[2] * self.source.fields / self.target.representation.size


def kernel_between(basis: Basis, target: Block, source: Block) -> Kernel:
    """An uninitialised kernel of the class that suits the two blocks."""
    if isinstance(target.representation, Regular) or isinstance(source.representation, Regular):
        return TransformedKernel(basis, target, source)
    return IrrepKernel(basis, target, source)


def assemble_filter(filters: Sequence[Tensor], in_blocks: int) -> Tensor:
    """One filter (output channel, x, input channel) from the filters (g, x, h, o, i) of all pairs of blocks.

    They are listed row by row, with `in_blocks` of them for each output block.
    """
    if len(filters) == 1 or not is_eager_tensor(filters[0]):
        return _block_matrix(filters, in_blocks)
    # One gather takes fewer operations than a copy for each block and each row.
    shapes = [tuple(map(int, part.shape)) for part in filters]
    indices = constant(_block_matrix_indices, filters[0], in_blocks, *shapes)
    values = torch.cat([part.flatten() for part in filters])
    return values.index_select(0, indices.flatten()).view(indices.shape)


def _block_matrix(filters: Sequence[Tensor], in_blocks: int) -> Tensor:
    """`assemble_filter`, by concatenation."""
    blocks = []
    for part in filters:
        out_components, taps, _, out_fields, _ = part.shape
        blocks.append(part.permute(0, 3, 1, 2, 4).contiguous().view(out_components * out_fields, taps, -1))
    rows = [join(blocks[start : start + in_blocks], 2) for start in range(0, len(blocks), in_blocks)]
    return join(rows, 0)


def _block_matrix_indices(in_blocks: int, *shapes: tuple[int, ...]) -> Tensor:
    """For each entry of the block matrix, its position among the flattened filters of those shapes."""
    sizes = [math.prod(shape) for shape in shapes]
    indices = torch.arange(sum(sizes), device="cpu").split(sizes)
    return _block_matrix([part.view(shape) for part, shape in zip(indices, shapes, strict=True)], in_blocks)
