"""Mixing channels: one matrix product for each frequency, and its backward pass on the CPU.

Spectra are (frequency, row, channel). A folded kernel is (s out, s in, t, i, o), with the axes of `transforms`
and i and o for a channel within a half. In training, the matrices are built a few frequencies at a time and
never stored.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from filtra_cli.nn.engines.memory import allocate, blocks


def all_matrices(table: Tensor, kernel: Tensor) -> Tensor:
    """The matrices of the table's frequencies, shaped (w, input channel, output channel)."""
    matrices = (table @ kernel.flatten(3)).unflatten(3, kernel.shape[3:]).permute(2, 1, 3, 0, 4)
    return matrices.reshape(table.shape[2], 2 * kernel.shape[3], -1)


def _frequency_blocks(frequencies: int, kernel: Tensor) -> Iterator[slice]:
    """Each block reads the whole kernel, so it makes at least twice as many matrices as that has taps."""
    taps = kernel.shape[2]
    return blocks(frequencies, kernel.nbytes // taps, least=2 * taps)


def forward(source: Tensor, table: Tensor, kernel: Tensor, matrices: Tensor | None = None) -> Tensor:
    """The output spectrum. `matrices` is the result of `all_matrices`, if that is at hand."""
    target = allocate(source, *source.shape[:2], 2 * kernel.shape[-1])
    if matrices is not None:
        return torch.bmm(source, matrices, out=target)
    for block in _frequency_blocks(len(source), kernel):
        torch.bmm(source[block], all_matrices(table[:, :, block], kernel), out=target[block])
    return target


def backward(gradient: Tensor, source: Tensor, table: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of the input spectrum and of the kernel, from that of the output spectrum."""
    taps, inputs, outputs = kernel.shape[2:]
    back, total = allocate(source, *source.shape), allocate(kernel, 4, taps, inputs * outputs)
    for block in _frequency_blocks(len(source), kernel):
        matrices = all_matrices(table[:, :, block], kernel).contiguous()
        torch.bmm(gradient[block], matrices.mT, out=back[block])
        products = torch.bmm(source[block].mT, gradient[block], out=matrices).view(-1, 2, inputs, 2, outputs)
        by_kind = products.permute(3, 1, 0, 2, 4).reshape(4, len(matrices), -1)
        total.baddbmm_(table[:, :, block].flatten(0, 1).mT, by_kind, beta=int(block.start > 0))
    return back, total.view(kernel.shape)
