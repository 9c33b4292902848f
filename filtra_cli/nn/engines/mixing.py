"""Mixing channels on the CPU: one matrix product for each frequency, and its backward pass.

Spectra are (row, frequency, channel). A folded kernel is (s out, s in, t, i, o), with the axes of `transforms`
and i and o for a channel within a half.

There are two ways. A few frequencies at a time, each matrix is built when it is needed and never stored. With
many rows to share the cost of holding all the matrices, one grouped 1x1 convolution is faster: it needs no
reordering of the spectra, and oneDNN's kernels beat the BLAS ones.
"""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from filtra_cli.nn.engines.memory import allocate, blocks, packed

MANY_ROWS = 512


def all_matrices(table: Tensor, kernel: Tensor) -> Tensor:
    """The matrices of all frequencies, shaped (w, output channel, input channel)."""
    matrices = (table @ kernel.flatten(3)).unflatten(3, kernel.shape[3:]).permute(2, 0, 4, 1, 3)
    return matrices.reshape(table.shape[2], 2 * kernel.shape[4], -1)


def _grouped(source: Tensor, matrices: Tensor | None) -> bool:
    enough = MANY_ROWS if matrices is None else MANY_ROWS // 4
    return len(source) >= enough and source.dtype != torch.float64 and torch.backends.mkldnn.is_available()


def _as_image(spectrum: Tensor) -> Tensor:
    return spectrum.view(1, len(spectrum), 1, -1).permute(0, 3, 1, 2)


def _as_spectrum(image: Tensor, frequencies: int) -> Tensor:
    return image.permute(0, 2, 3, 1).contiguous().view(image.shape[2], frequencies, -1)


def _frequency_blocks(source: Tensor, half: int) -> Iterator[slice]:
    rows, frequencies, inputs = source.shape
    return blocks(frequencies, max(rows, inputs) * half * source.element_size())


def _some_matrices(table: Tensor, kernel: Tensor) -> Tensor:
    """For one kind of output: from table (s, w, t) and kernel (s, t, i, o) to matrices (w, s · i, o)."""
    matrices = kernel.new_empty(table.shape[1], 2, *kernel.shape[2:])
    for s in range(2):
        torch.mm(table[s], kernel[s].flatten(1), out=matrices[:, s].flatten(1))
    return matrices.flatten(1, 2)


def forward(source: Tensor, table: Tensor, kernel: Tensor, matrices: Tensor | None = None) -> Tensor:
    """The output spectrum. `matrices` is the result of `all_matrices`, if that is at hand."""
    (rows, frequencies, inputs), half = source.shape, kernel.shape[-1]
    if _grouped(source, matrices):
        matrices = all_matrices(table, kernel) if matrices is None else matrices
        return _as_spectrum(
            F.conv2d(_as_image(source), matrices.view(-1, inputs, 1, 1), groups=frequencies), frequencies
        )
    target = allocate(source, rows, frequencies, 2 * half)
    for block in _frequency_blocks(source, half):
        given, results = packed(source[:, block].transpose(0, 1)), target[:, block].transpose(0, 1)
        if matrices is not None:
            results.copy_(torch.bmm(given, matrices[block].mT))
            continue
        for s, result in enumerate(results.chunk(2, 2)):
            result.copy_(torch.bmm(given, _some_matrices(table[s, :, block], kernel[s])))
    return target


def backward(gradient: Tensor, source: Tensor, table: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of the input spectrum and of the kernel, from that of the output spectrum."""
    (_, frequencies, inputs), half = source.shape, kernel.shape[-1]
    if _grouped(source, None):
        images, matrices = (_as_image(gradient), _as_image(source)), all_matrices(table, kernel).view(-1, inputs, 1, 1)
        back, products, _ = torch.ops.aten.convolution_backward(
            *images, matrices, None, [1, 1], [0, 0], [1, 1], False, [0, 0], frequencies, [True, True, False]
        )
        products = products.reshape(frequencies, 2, half, 2, -1).permute(1, 3, 0, 4, 2).flatten(3)
        return _as_spectrum(back, frequencies), (table.mT @ products).view(kernel.shape)
    source_gradient, kernel_gradient = allocate(source, *source.shape), allocate(kernel, *kernel.shape)
    for block in _frequency_blocks(source, half):
        given = packed(source[:, block].transpose(0, 1))
        back = given.new_empty(given.shape)
        for s, wanted in enumerate(map(packed, gradient[:, block].transpose(0, 1).chunk(2, 2))):
            matrices = _some_matrices(table[s, :, block], kernel[s])
            back.baddbmm_(wanted, matrices.mT, beta=s)
            products = torch.bmm(given.mT, wanted, out=matrices).view(len(matrices), 2, -1)
            for kind, total in enumerate(kernel_gradient[s].flatten(2)):
                total.addmm_(table[s, kind, block].T, products[:, kind], beta=int(block.start > 0))
        source_gradient[:, block] = back.transpose(0, 1)
    return source_gradient, kernel_gradient
