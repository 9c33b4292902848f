"""The spectral convolution in cache-sized blocks, with its backward pass written out. For the CPU.

Transforms go through the batch a few images at a time, and channel mixing through the spectrum a few
frequencies at a time. The matrix of a frequency is built when it is needed, so training never stores it.

Images are (batch, y, x, channel), spectra (batch · r, frequency, channel), and a kernel is
(tap · h, input channel / 2 · output channel / 2).
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from filtra_cli.nn.engines.memory import allocate
from filtra_cli.nn.engines.transforms import Plan, Transform

BLOCK_BYTES = 2**23


def _blocks(count: int, bytes_each: int) -> Iterator[slice]:
    step = 2 * max(1, BLOCK_BYTES // (2 * bytes_each))
    return (slice(start, min(count, start + step)) for start in range(0, count, step))


def _multiply(matrix: Tensor, x: Tensor, columns: int, out: Tensor | None = None) -> Tensor:
    x = x.view(-1, matrix.shape[1], columns)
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


def _rows(plan: Plan, block: slice) -> Tensor:
    return plan.table[4 * block.start : 4 * block.stop]


def _frequency_blocks(source: Tensor, outputs: int) -> Iterator[slice]:
    rows, frequencies, inputs = source.shape
    return _blocks(frequencies, max(rows * outputs // 2, inputs * outputs // 4) * source.element_size())


def forward(images: Tensor, kernel: Tensor, plan: Plan, matrices: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The output images and the input's spectrum. `matrices` is `plan.table @ kernel`, if already at hand."""
    source = _analyse(images, plan.source, plan.frequencies)
    rows, frequencies, inputs = source.shape
    half = 2 * kernel.shape[1] // inputs
    target = allocate(source, rows, frequencies, 2, half)
    for block in _frequency_blocks(source, 2 * half):
        mixing = _rows(plan, block) @ kernel if matrices is None else matrices[4 * block.start : 4 * block.stop]
        mixing, given = mixing.view(-1, 2, inputs, half), source[:, block].transpose(0, 1)
        for s in range(2):
            target[:, block, s] = torch.bmm(given, mixing[:, s]).transpose(0, 1)
    return _synthesise(target.flatten(2), plan.target), source


def backward(gradient: Tensor, source: Tensor, kernel: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
    """The gradients of the images and of the kernel, from that of the output and the input's spectrum."""
    target = _analyse(gradient, plan.target, plan.frequencies)
    inputs, half = source.shape[2], target.shape[2] // 2
    source_gradient = allocate(source, *source.shape)
    kernel_gradient = torch.zeros_like(kernel, dtype=torch.promote_types(kernel.dtype, torch.float32))
    for block in _frequency_blocks(source, 2 * half):
        table = _rows(plan, block)
        mixing = (table @ kernel).view(-1, 2, inputs, half)
        sums, differences = target[:, block].transpose(0, 1).split(half, 2)
        back = torch.bmm(sums, mixing[:, 0].mT).baddbmm_(differences, mixing[:, 1].mT)
        source_gradient[:, block] = back.transpose(0, 1)
        given = source[:, block].permute(1, 2, 0)
        products = mixing.view(2, -1, inputs, half)
        torch.bmm(given, sums, out=products[0])
        torch.bmm(given, differences, out=products[1])
        table = table.view(-1, 2, 2, len(kernel)).transpose(0, 1).reshape(-1, len(kernel))
        if kernel_gradient.dtype == kernel.dtype:
            kernel_gradient.addmm_(table.T, products.view(len(table), -1))
        else:
            kernel_gradient += table.T @ products.view(len(table), -1)
    return _synthesise(source_gradient, plan.source), kernel_gradient
