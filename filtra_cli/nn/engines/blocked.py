"""The spectral convolution in cache-sized blocks, with its backward pass written out. For the CPU.

Transforms go through the batch a few images at a time, and channel mixing through the spectrum a few
frequencies at a time. The matrix of a frequency is built when it is needed, so training never stores it.

Images are (batch, y, x, channel), spectra (batch · r, frequency, channel), and a kernel is
(tap · h, input channel / 2 · output channel / 2).
"""

from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor

from filtra_cli.nn.engines.memory import allocate
from filtra_cli.nn.engines.transforms import Plan, Transform

BLOCK_BYTES = 2**23


def _blocks(count: int, bytes_each: int) -> Iterator[slice]:
    step = 2 * max(1, BLOCK_BYTES // (2 * bytes_each))
    return (slice(start, min(count, start + step)) for start in range(0, count, step))


def _packed(x: Tensor) -> Tensor:
    """Single and double precision products read any strides. Reduced ones would copy at every use, slowly."""
    return x.contiguous() if x.element_size() < 4 else x


def _multiply(matrix: Tensor, x: Tensor, columns: int, out: Tensor | None = None) -> Tensor:
    x, matrix = x.view(-1, matrix.shape[1], columns), _packed(matrix)
    return torch.bmm(matrix.expand(len(x), -1, -1), x, out=None if out is None else out.view(len(x), -1, columns))


def _analyse(images: Tensor, transform: Transform, frequencies: int) -> Tensor:
    batch, channels = len(images), images.shape[-1]
    spectrum = allocate(images, batch, 2, frequencies, channels)
    across, down = transform.across, transform.down
    if down is None:
        _multiply(across, images, channels // 2, spectrum)
    else:
        for block in _blocks(batch, spectrum[0].nbytes):
            partial = _multiply(across, images[block], channels // 2)
            _multiply(down, partial, len(across) // 4 * channels, spectrum[block])
    return spectrum.flatten(0, 1)


def _synthesise(spectrum: Tensor, transform: Transform) -> Tensor:
    spectrum = spectrum.unflatten(0, (-1, 2))
    batch, channels = len(spectrum), spectrum.shape[-1]
    images = allocate(spectrum, batch, transform.height, transform.width, channels)
    across, down = transform.across, transform.down
    if down is None:
        _multiply(across.T, spectrum, channels // 2, images)
    else:
        for block in _blocks(batch, spectrum[0].nbytes):
            partial = _multiply(down.T, spectrum[block], len(across) // 4 * channels)
            _multiply(across.T, partial, channels // 2, images[block])
    return images


def _frequency_blocks(source: Tensor, half: int) -> Iterator[tuple[slice, slice]]:
    """Blocks of frequencies, each with its rows of the plan's table."""
    frequencies, rows, inputs = source.shape
    for block in _blocks(frequencies, max(rows, inputs) * half * source.element_size()):
        yield block, slice(2 * block.start, 2 * block.stop)


def forward(images: Tensor, kernel: Tensor, plan: Plan, matrices: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The output images, and the input's spectrum with frequency first.

    `matrices` is `plan.table @ kernel`, if that is already at hand.
    """
    source = _packed(_analyse(images, plan.source, plan.frequencies).transpose(0, 1))
    frequencies, rows, inputs = source.shape
    half = 2 * kernel.shape[1] // inputs
    target = allocate(source, rows, frequencies, 2, half)
    for (block, table_rows), s in product(_frequency_blocks(source, half), range(2)):
        mixing = plan.table[s, table_rows] @ kernel if matrices is None else matrices[s, table_rows]
        target[:, block, s] = torch.bmm(source[block], mixing.view(-1, inputs, half)).transpose(0, 1)
    return _synthesise(target.flatten(2), plan.target), source


def backward(gradient: Tensor, source: Tensor, kernel: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
    """The gradients of the images and of the kernel, from that of the output and the input's spectrum."""
    frequencies, rows, inputs = source.shape
    target = _analyse(gradient, plan.target, frequencies).unflatten(2, (2, -1)).permute(2, 1, 0, 3)
    half = target.shape[-1]
    source_gradient = allocate(source, rows, frequencies, inputs)
    kernel_gradient = torch.zeros_like(kernel, dtype=torch.promote_types(kernel.dtype, torch.float32))
    for block, table_rows in _frequency_blocks(source, half):
        back = source.new_empty(source[block].shape)
        for s in range(2):
            table, wanted = plan.table[s, table_rows], _packed(target[s, block])
            mixing = (table @ kernel).view(-1, inputs, half)
            back.baddbmm_(wanted, mixing.mT, beta=s)
            products = torch.bmm(source[block].mT, wanted, out=mixing).view(len(table), -1)
            if kernel_gradient.dtype == kernel.dtype:
                kernel_gradient.addmm_(table.T, products)
            else:
                kernel_gradient += table.T @ products
        source_gradient[:, block] = back.transpose(0, 1)
    return _synthesise(source_gradient, plan.source), kernel_gradient
