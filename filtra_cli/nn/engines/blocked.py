"""The Fourier transforms on the CPU, a few images at a time so that what lies between two stages stays in cache.

Images are (b, y, x, channel), and spectra (w, tile column · tile row · b · r, channel).

Axes:
    b     image of the batch
    y, x  pixel down and across
    u, v  frequency down and across; w is the pair
    r     real or imaginary part
    h     half of the channels; s is the sum or the difference of the halves
    c     channel within a half
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from filtra_cli.nn.engines.memory import blocks
from filtra_cli.nn.engines.transforms import Span, Transform


def _multiply(matrix: Tensor, batch: Tensor, out: Tensor | None = None) -> Tensor:
    """One matrix times each matrix of a batch."""
    return torch.bmm(matrix.contiguous().expand(len(batch), -1, -1), batch, out=out)


def _doubled(pixels: slice) -> slice:
    """The entries of those pixels along an axis (x, h) or (y, r), which has two for each."""
    return slice(2 * pixels.start, 2 * pixels.stop)


def _in_blocks(images: Tensor, spectrum: Tensor, transform: Transform) -> Iterator[tuple[Tensor, Tensor]]:
    """A few images at a time, with a view of their spectra shaped (tile column, tile row, b, r, w, channel)."""
    batch_size = len(images)
    by_tile = spectrum.unflatten(1, (len(transform.cols), len(transform.rows), batch_size, 2)).movedim(0, 4)
    for block in blocks(batch_size, spectrum.nbytes // batch_size):
        yield images[block], by_tile[:, :, block]


def analyse(images: Tensor, transform: Transform, frequencies: int) -> Tensor:
    """The spectrum of contiguous images."""
    tile_count = len(transform.cols) * len(transform.rows)
    spectrum = images.new_empty(frequencies, tile_count * len(images) * 2, images.shape[3])
    for image_block, spectrum_block in _in_blocks(images, spectrum, transform):
        _analyse_block(image_block, transform, out=spectrum_block)
    return spectrum


def _analyse_block(images: Tensor, transform: Transform, out: Tensor) -> None:
    """Tiles are never cut out: the products read them in place, and skip what lies beyond the image."""
    count, height, width, channels = images.shape
    across, down, _, _, rows, cols = transform
    if down is None:
        out.copy_(_multiply(across, images.view(count, -1, channels // 2)).view(out.shape))
        return
    lines = images.view(count * height, 2 * width, -1)  # (b · y, x · h, c)
    tiles = images.new_empty(out.shape[1:])  # one column of tiles, contiguous, which `out` is not
    for col, out_column in zip(cols, out, strict=True):
        strip = _multiply(across[:, _doubled(col.tile)], lines[:, _doubled(col.image)])
        strip = strip.view(count, 2 * height, -1)  # (b, y · r, v · s · c)
        for row, tile in zip(rows, tiles, strict=True):
            _multiply(down[:, _doubled(row.tile)], strip[:, _doubled(row.image)], out=tile.view(count, len(down), -1))
        out_column.copy_(tiles)


def synthesise(spectrum: Tensor, transform: Transform) -> Tensor:
    """Images from a spectrum: the transpose of `analyse`. Where tiles overlap, their parts add up."""
    tile_count = len(transform.cols) * len(transform.rows)
    batch_size = spectrum.shape[1] // (2 * tile_count)
    images = spectrum.new_empty(batch_size, transform.height, transform.width, spectrum.shape[2])
    for image_block, spectrum_block in _in_blocks(images, spectrum, transform):
        _synthesise_block(spectrum_block, transform, out=image_block)
    return images


def _synthesise_block(spectrum: Tensor, transform: Transform, out: Tensor) -> None:
    count, height, width, channels = out.shape
    across, down, _, _, rows, cols = transform
    if down is None:
        _multiply(across.T, spectrum.reshape(count, len(across), -1), out=out.view(count, -1, channels // 2))
        return
    strip = out.new_empty(count, 2 * height, len(across) * channels // 4)  # (b, y · r, v · s · c)

    def strips() -> Iterator[Tensor]:
        """Each column of tiles, transformed back along y. All use one buffer, so each must be read before the next."""
        for column in spectrum:
            tiles = column.contiguous().view(len(rows), count, len(down), -1)
            _overlap_add(down, tiles, rows, out=strip)
            yield strip.view(count * height, len(across), -1)

    _overlap_add(across, strips(), cols, out=out.view(count * height, 2 * width, -1))


def _overlap_add(matrix: Tensor, parts: Iterable[Tensor], spans: list[Span], out: Tensor) -> None:
    """Multiply each part by the transposed matrix, and add it into `out` at its span of the middle axis.

    `out` may be uninitialised: an entry is written when it is first reached, and what no span covers becomes zero.
    """
    filled = 0
    for part, span in zip(parts, spans, strict=True):
        destination = _doubled(span.image)
        inverse = matrix[:, _doubled(span.tile)].T
        if len(spans) == 1 and destination == slice(0, out.shape[1]):
            _multiply(inverse, part, out=out)
            return
        result = _multiply(inverse, part)
        overlap = max(0, filled - destination.start)
        out[:, filled : destination.start] = 0
        out[:, destination.start : destination.start + overlap] += result[:, :overlap]
        out[:, destination.start + overlap : destination.stop] = result[:, overlap:]
        filled = destination.stop
    out[:, filled:] = 0
