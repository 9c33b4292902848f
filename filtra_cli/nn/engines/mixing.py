"""Mixing channels: one matrix product for each frequency, and its backward pass on the CPU.

A spectrum is (w, n, s · channel), a folded kernel (s out, s in, t, i, o), and the table (s out, s in, w, t).
In training, the matrices are built a few frequencies at a time and never stored.

Axes:
    w     frequency
    n     row of a spectrum: the real or the imaginary part of one tile of one image
    s     sum or difference of the two halves of the channels
    i, o  input and output channel within a half
    t     tap of the folded filter
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from filtra_cli.nn.engines.memory import blocks


def all_matrices(table: Tensor, kernel: Tensor) -> Tensor:
    """The kernel's matrix at each of the table's frequencies, shaped (w, s in · i, s out · o)."""
    quadrants = (table @ kernel.flatten(3)).unflatten(3, kernel.shape[3:])  # (s out, s in, w, i, o)
    return quadrants.permute(2, 1, 3, 0, 4).reshape(table.shape[2], 2 * kernel.shape[3], -1)


def _frequency_blocks(frequencies: int, kernel: Tensor) -> Iterator[slice]:
    """Each block reads the whole kernel, so it makes at least twice as many matrices as the kernel has taps."""
    taps = kernel.shape[2]
    matrix_bytes = kernel.nbytes // taps
    return blocks(frequencies, matrix_bytes, min_length=2 * taps)


def forward(spectrum: Tensor, table: Tensor, kernel: Tensor, matrices: Tensor | None = None) -> Tensor:
    """The output's spectrum from the input's. `matrices` is the result of `all_matrices`, if that is at hand."""
    frequencies, rows, _ = spectrum.shape
    result = spectrum.new_empty(frequencies, rows, 2 * kernel.shape[4])
    if matrices is not None:
        return torch.bmm(spectrum, matrices, out=result)
    for block in _frequency_blocks(frequencies, kernel):
        torch.bmm(spectrum[block], all_matrices(table[:, :, block], kernel), out=result[block])
    return result


def backward(gradient: Tensor, spectrum: Tensor, table: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of the input's spectrum and of the kernel, from the gradient of the output's spectrum."""
    taps, inputs, outputs = kernel.shape[2:]
    spectrum_gradient = spectrum.new_empty(spectrum.shape)
    kernel_gradient = kernel.new_empty(4, taps, inputs * outputs)  # (s out · s in, t, i · o)
    for block in _frequency_blocks(len(spectrum), kernel):
        block_table = table[:, :, block]
        matrices = all_matrices(block_table, kernel).contiguous()
        torch.bmm(gradient[block], matrices.mT, out=spectrum_gradient[block])

        matrix_gradients = torch.bmm(spectrum[block].mT, gradient[block], out=matrices)  # reuses their memory
        quadrants = matrix_gradients.view(-1, 2, inputs, 2, outputs).permute(3, 1, 0, 2, 4)
        quadrants = quadrants.reshape(4, len(matrices), -1)  # (s out · s in, w, i · o)
        beta = 0 if block.start == 0 else 1  # the first block overwrites the uninitialised memory
        kernel_gradient.baddbmm_(block_table.flatten(0, 1).mT, quadrants, beta=beta)
    return spectrum_gradient, kernel_gradient.view(kernel.shape)
