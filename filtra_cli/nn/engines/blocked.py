"""The spatial transforms on the CPU, a few images at a time so that what lies between two stages stays in cache.

Images are (batch, y, x, channel), and spectra (tile · batch · r, frequency, channel).
"""

from collections.abc import Iterable, Iterator
from itertools import product

import torch
from torch import Tensor

from filtra_cli.nn.engines.memory import allocate, blocks, packed
from filtra_cli.nn.engines.transforms import Span, Transform


def _multiply(matrix: Tensor, x: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.bmm(packed(matrix).expand(len(x), -1, -1), x, out=out)


def _pairs(span: slice) -> slice:
    """Each pixel meets two columns of a transform: one for each half, or for each of real and imaginary."""
    return slice(2 * span.start, 2 * span.stop)


def _image_blocks(images: Tensor, across: Tensor) -> Iterator[slice]:
    batch, height, _, channels = images.shape
    return blocks(batch, height * len(across) * channels * images.element_size())


def analyse(images: Tensor, transform: Transform, frequencies: int) -> Tensor:
    """Tiles are never cut out: the products read them in place, and skip what lies beyond the image."""
    (batch, height, width, channels), (across, down, _, _, rows, cols) = images.shape, transform
    spectrum = allocate(images, len(cols), len(rows), batch, 2 * frequencies, channels)
    if down is None:
        _multiply(across, images.view(batch, -1, channels // 2), spectrum.view(batch, len(across), -1))
        return spectrum.view(-1, frequencies, channels)
    tiles, lines = spectrum.view(*spectrum.shape[:3], len(down), -1), images.view(batch, height, 2 * width, -1)
    for block, (j, col) in product(_image_blocks(images, across), enumerate(cols)):
        strip = _multiply(across[:, _pairs(col.tile)], lines[block, :, _pairs(col.image)].flatten(0, 1))
        strip = strip.view(-1, 2 * height, tiles.shape[-1])
        for i, row in enumerate(rows):
            _multiply(down[:, _pairs(row.tile)], strip[:, _pairs(row.image)], tiles[j, i, block])
    return spectrum.view(-1, frequencies, channels)


def synthesise(spectrum: Tensor, transform: Transform) -> Tensor:
    """The transpose of `analyse`. Where tiles overlap, their parts add up."""
    across, down, height, width, rows, cols = transform
    batch, channels = len(spectrum) // (2 * len(rows) * len(cols)), spectrum.shape[-1]
    images = allocate(spectrum, batch, height, width, channels)
    if down is None:
        _multiply(across.T, spectrum.view(batch, len(across), -1), images.view(batch, -1, channels // 2))
        return images
    tiles, lines = spectrum.view(len(cols), len(rows), batch, len(down), -1), images.view(batch, height, 2 * width, -1)
    for block in _image_blocks(images, across):
        wide = lines[block].flatten(0, 1)
        strip = spectrum.new_empty(len(wide) // height, 2 * height, tiles.shape[-1])
        strips = (
            _overlap_add(down, column, rows, strip).view(len(wide), len(across), -1) for column in tiles[:, :, block]
        )
        _overlap_add(across, strips, cols, wide)
    return images


def _overlap_add(matrix: Tensor, parts: Iterable[Tensor], spans: list[Span], out: Tensor) -> Tensor:
    """Fill `out` along its middle axis with each part under the transposed matrix, at its span."""
    filled = 0
    for part, span in zip(parts, spans, strict=True):
        place, columns = _pairs(span.image), matrix[:, _pairs(span.tile)].T
        if len(spans) == 1 and place == slice(0, out.shape[1]):
            return _multiply(columns, part, out)
        result, shared = _multiply(columns, part), max(0, filled - place.start)
        out[:, filled : place.start] = 0
        out[:, place.start : place.start + shared] += result[:, :shared]
        out[:, place.start + shared : place.stop] = result[:, shared:]
        filled = place.stop
    out[:, filled:] = 0
    return out
