"""Steerable weights as filters, transformed to the frequencies of their group, for `group-muon`.

Axes: g group element or frequency, r regular field, o the kernel's other field, h component of that field,
p pair of fields (o · r), c base filter, t weight of a base filter, x tap.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import torch
from torch import Tensor

from filtra_cli.nn.kernels import TransformedKernel


class KernelBatch:
    """Kernels with the same basis, whose pairs of fields are concatenated and transformed at once.

    The pairs are the last axis throughout, since a CPU multiplies wide matrices much faster than tall ones.
    """

    def __init__(self, kernels: Sequence[TransformedKernel]) -> None:
        self.kernels = list(kernels)
        self.weights: list[Tensor] = [kernel.weight for kernel in kernels]
        self._pair_counts = [weight.shape[0] * weight.shape[1] for weight in self.weights]

    def to_spectra(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        """Expand each kernel's gradient through the dual basis, and take its Fourier transform over the group.

        Each result holds one matrix a frequency, and is shaped (g, h · x · o, r).
        """
        first = self.kernels[0]
        order, components, base_filters = first.columns.shape
        parts = [_regular_last(kernel, x) for kernel, x in zip(self.kernels, gradients, strict=True)]

        pairs = torch.cat([part.flatten(1) for part in parts], 1)  # (c · t, p)
        mixed = first.columns.flatten(0, 1) @ pairs.view(base_filters, -1)  # (g · h, t · p)
        filters = first.duals.mT[:, None] @ mixed.view(order, components, -1, pairs.shape[1])  # (g, h, x, p)
        spectra = (first.fourier @ filters.flatten(1)).view(filters.shape)

        by_kernel = torch.ops.aten.split_with_sizes_copy(spectra, self._pair_counts, 3)
        return [spectrum.view(order, -1, part.shape[2]) for spectrum, part in zip(by_kernel, parts, strict=True)]

    def from_spectra(self, spectra: Sequence[Tensor]) -> list[Tensor]:
        """The adjoint of `to_spectra`, which gives a tensor of the shape of each kernel's weight."""
        first = self.kernels[0]
        order, components, _ = first.columns.shape
        taps = first.duals.shape[2]

        joined = torch.cat([spectrum.view(order, components, taps, -1) for spectrum in spectra], 3)  # (g, h, x, p)
        filters = (first.fourier.T @ joined.flatten(1)).view(joined.shape)
        mixed = first.duals[:, None] @ filters  # (g, h, t, p)
        pairs = first.columns.flatten(0, 1).T @ mixed.view(order * components, -1)  # (c, t · p)

        by_kernel = pairs.view(-1, joined.shape[3]).split(self._pair_counts, 1)
        return [_like_weight(kernel, update) for kernel, update in zip(self.kernels, by_kernel, strict=True)]


def _regular_last(kernel: TransformedKernel, x: Tensor) -> Tensor:
    """From the weight's shape, (output field, input field, c · t), to (c · t, o, r)."""
    return x.permute(2, 0, 1) if kernel.transposed else x.permute(2, 1, 0)


def _like_weight(kernel: TransformedKernel, x: Tensor) -> Tensor:
    """From (c · t, p) to the weight's shape."""
    outputs, inputs, _ = kernel.weight.shape
    if kernel.transposed:
        return x.view(-1, outputs, inputs).permute(1, 2, 0).contiguous()
    return x.view(-1, inputs, outputs).permute(2, 1, 0).contiguous()


def group_by_basis(kernels: Iterable[TransformedKernel]) -> list[list[TransformedKernel]]:
    """The kernels that can share a `KernelBatch`: they agree in their basis and in the other field's representation."""
    alike = defaultdict[Hashable, list[TransformedKernel]](list)
    for kernel in kernels:
        other = kernel.target if kernel.transposed else kernel.source
        alike[kernel.basis, other.representation].append(kernel)
    return list(alike.values())
