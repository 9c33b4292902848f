"""The spatial transforms on the CPU, a few images at a time so that what lies between two stages stays in cache.

Images are (batch, y, x, channel), and spectra (frequency, tile · batch · r, channel).
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from filtra_cli.nn.engines.memory import allocate, blocks
from filtra_cli.nn.engines.transforms import Span, Transform


def _multiply(matrix: Tensor, x: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.bmm(matrix.contiguous().expand(len(x), -1, -1), x, out=out)


def _pairs(span: slice) -> slice:
    """Each pixel meets two columns of a transform: one for each half, or for each of real and imaginary."""
    return slice(2 * span.start, 2 * span.stop)


def _in_blocks(images: Tensor, spectrum: Tensor, transform: Transform) -> Iterator[tuple[Tensor, Tensor]]:
    """A few images, and a view of their spectra shaped (column of tiles, row of tiles, image, r, w, channel)."""
    tiles = spectrum.unflatten(1, (len(transform.cols), len(transform.rows), len(images), 2)).movedim(0, 4)
    for block in blocks(len(images), spectrum.nbytes // len(images)):
        yield images[block], tiles[:, :, block]


def analyse(images: Tensor, transform: Transform, frequencies: int) -> Tensor:
    """Tiles are never cut out: the products read them in place, and skip what lies beyond the image."""
    (batch, height, width, channels), (across, down, _, _, rows, cols) = images.shape, transform
    spectrum = allocate(images, frequencies, len(cols) * len(rows) * batch * 2, channels)
    for some, place in _in_blocks(images, spectrum, transform):
        if down is None:
            place.copy_(_multiply(across, some.view(len(some), -1, channels // 2)).view(place.shape))
            continue
        tiles, lines = some.new_empty(place.shape[1:]), some.view(len(some) * height, 2 * width, -1)
        for col, column in zip(cols, place, strict=True):
            strip = _multiply(across[:, _pairs(col.tile)], lines[:, _pairs(col.image)]).view(len(some), 2 * height, -1)
            for row, tile in zip(rows, tiles, strict=True):
                _multiply(down[:, _pairs(row.tile)], strip[:, _pairs(row.image)], tile.view(len(some), len(down), -1))
            column.copy_(tiles)
    return spectrum


def synthesise(spectrum: Tensor, transform: Transform) -> Tensor:
    """The transpose of `analyse`. Where tiles overlap, their parts add up."""
    across, down, height, width, rows, cols = transform
    batch, channels = spectrum.shape[1] // (2 * len(rows) * len(cols)), spectrum.shape[-1]
    images = allocate(spectrum, batch, height, width, channels)
    for some, place in _in_blocks(images, spectrum, transform):
        count = len(some)
        if down is None:
            _multiply(across.T, place.reshape(count, len(across), -1), some.view(count, -1, channels // 2))
            continue
        strip = some.new_empty(count, 2 * height, len(across) * channels // 4)
        columns = (column.contiguous().view(len(rows), count, len(down), -1) for column in place)
        strips = (_overlap_add(down, tiles, rows, strip).view(count * height, len(across), -1) for tiles in columns)
        _overlap_add(across, strips, cols, some.view(count * height, 2 * width, -1))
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
