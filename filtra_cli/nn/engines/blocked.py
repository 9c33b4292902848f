"""The spectral convolution in cache-sized blocks, with its backward pass written out. For the CPU.

Transforms go through the batch a few images at a time, and channel mixing through the spectrum a few
frequencies at a time. The matrix of a frequency is built when it is needed, so training never stores it.

Images are (batch, y, x, channel), spectra (batch · r, frequency, channel), and a folded kernel is
(s out, s in, tap, input channel / 2, output channel / 2), with the axes of `transforms`.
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


def _frequency_blocks(source: Tensor, half: int) -> Iterator[slice]:
    frequencies, rows, inputs = source.shape
    return _blocks(frequencies, max(rows, inputs) * half * source.element_size())


def _mixing(table: Tensor, kernel: Tensor) -> Tensor:
    """For one kind of output: from table (s, w, t) and kernel (s, t, i, o) to matrices (w, s · i, o)."""
    matrices = kernel.new_empty(table.shape[1], 2, *kernel.shape[2:])
    for s in range(2):
        torch.mm(table[s], kernel[s].flatten(1), out=matrices[:, s].flatten(1))
    return matrices.flatten(1, 2)


def forward(images: Tensor, kernel: Tensor, plan: Plan, matrices: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The output images, and the input's spectrum with frequency first.

    `matrices` are those of all frequencies, if they are already at hand.
    """
    source = _packed(_analyse(images, plan.source, plan.frequencies).transpose(0, 1))
    (frequencies, rows, _), half = source.shape, kernel.shape[-1]
    target = allocate(source, rows, frequencies, 2, half)
    for block, s in product(_frequency_blocks(source, half), range(2)):
        mixing = _mixing(plan.table[s, :, block], kernel[s]) if matrices is None else matrices[s, block]
        target[:, block, s] = torch.bmm(source[block], mixing).transpose(0, 1)
    return _synthesise(target.flatten(2), plan.target), source


def backward(gradient: Tensor, source: Tensor, kernel: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
    """The gradients of the images and of the kernel, from that of the output and the input's spectrum."""
    frequencies, rows, inputs = source.shape
    target = _analyse(gradient, plan.target, frequencies).unflatten(2, (2, -1)).permute(2, 1, 0, 3)
    source_gradient, kernel_gradient = allocate(source, rows, frequencies, inputs), allocate(kernel, *kernel.shape)
    for block in _frequency_blocks(source, kernel.shape[-1]):
        back = source.new_empty(source[block].shape)
        for s in range(2):
            table, wanted = plan.table[s, :, block], _packed(target[s, block])
            mixing = _mixing(table, kernel[s])
            back.baddbmm_(wanted, mixing.mT, beta=s)
            products = torch.bmm(source[block].mT, wanted, out=mixing).view(len(mixing), 2, -1)
            for kind, total in enumerate(kernel_gradient[s].flatten(2)):
                total.addmm_(table[kind].T, products[:, kind], beta=int(block.start > 0))
        source_gradient[:, block] = back.transpose(0, 1)
    return _synthesise(source_gradient, plan.source), kernel_gradient
