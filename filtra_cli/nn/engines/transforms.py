"""The constant matrices of the spectral engine: the discrete Fourier transforms of images and of filters.

A feature map has two halves of channels, a and b, which the half turn swaps. Its spectrum holds the Fourier
transforms of a + b and of i(a - b). In that basis a steerable kernel is one real matrix for each frequency,
which serves the real and the imaginary part alike.

Axes:
    y, x  pixel down and across
    u, v  frequency down and across
    w     frequency, as a pair (u, v)
    r     real or imaginary part
    h     half of the channels, a or b
    s     sum or difference of the halves
    t     tap of the filter; of two opposite taps, only the first
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from filtra_cli.nn.engines.geometry import Axis, Geometry


class Span(NamedTuple):
    """Along one axis, the part of a tile that lies within the image, in the image's indices and in the tile's."""

    image: slice
    tile: slice


class Transform(NamedTuple):
    """The linear map from pixels (y, x, h) to a spectrum (r, w, s), as one or two matrix products.

    `across` maps (x, h) to (r, v, s) in each row, and `down` then maps (y, r) to (r, u). For a small image
    `down` is `None` and `across` does the whole job. They apply to each tile of an image of `height` by
    `width`; `rows` and `cols` say where the tiles lie.
    """

    across: Tensor
    down: Tensor | None
    height: int
    width: int
    rows: list[Span]
    cols: list[Span]


class Plan(NamedTuple):
    """Everything that depends on the geometry alone."""

    source: Transform  # from the input to its spectrum
    target: Transform  # applied transposed, from a spectrum to the output
    table: Tensor  # (s out, s in, w, t): from a folded filter to the matrices of all frequencies

    @property
    def frequencies(self) -> int:
        return self.table.shape[2]


class _Frequencies(NamedTuple):
    """Half of the frequency plane; the other half is its conjugate. Each field is shaped (w,)."""

    u: Tensor  # radians per pixel
    v: Tensor
    weights: Tensor  # in the inverse transform


def _arange(count: int) -> Tensor:
    """Constants are built in float64 on the CPU, whatever torch's defaults are, and rounded once at the end."""
    return torch.arange(count, dtype=torch.float64, device="cpu")


def _frequencies_across(geometry: Geometry) -> int:
    return (geometry.tile.cols.period + 1) // 2


def _frequencies(geometry: Geometry) -> _Frequencies:
    """The frequencies to compute, row by row.

    Those across lie halfway between the usual ones (the odd-frequency DFT). That flips the sign of what wraps
    around, which is only padding, and pairs each v with a distinct -v, except for v = π under an odd period.
    """
    tile = geometry.tile
    period_down = tile.rows.period
    period_across = tile.cols.period
    columns = _frequencies_across(geometry)
    kept = []  # (u, v, how many frequencies of the whole plane it stands for)
    for u in range(period_down):
        for v in range(columns):
            if 2 * v + 1 < period_across:
                kept.append((u, v, 2))
            elif not geometry.joint or 2 * u % period_down == 0:
                # At v = π, u pairs with -u. Separate transforms need the full grid, and so keep both.
                kept.append((u, v, 1))
            elif 2 * u < period_down:
                kept.append((u, v, 2))
    us, vs, multiplicities = torch.tensor(kept, dtype=torch.float64, device="cpu").unbind(1)
    return _Frequencies(
        u=us * (2 * math.pi / period_down),
        v=(vs + 0.5) * (2 * math.pi / period_across),
        weights=multiplicities / (2 * period_down * period_across),  # the 2 undoes the sum and the difference
    )


def _phases(frequencies: _Frequencies, y: Tensor, x: Tensor) -> Tensor:
    """u·y + v·x for each frequency and each point of the grid, shaped (w, y · x)."""
    phases = frequencies.u[:, None, None] * y[:, None] + frequencies.v[:, None, None] * x
    return phases.flatten(1)


def _matrix_from_halves(phases: Tensor) -> Tensor:
    """From phases (w, x), the matrix (r, w, s) × (x, h) that gives the transforms of a + b and of i(a - b)."""
    cos = phases.cos()
    sin = phases.sin()
    plain = torch.stack([cos, -sin])  # exp(-i·phase), shaped (r, w, x)
    times_i = torch.stack([sin, cos])
    sums = torch.stack([plain, plain], -1)  # (r, w, x, h)
    differences = torch.stack([times_i, -times_i], -1)
    return torch.stack([sums, differences], 2).reshape(4 * phases.shape[0], -1)


def _complex_matrix(phases: Tensor) -> Tensor:
    """From phases (u, y), the real matrix (r, u) × (y, r) that multiplies complex values by exp(-i·phase)."""
    cos = phases.cos()
    sin = phases.sin()
    real = torch.stack([cos, sin], -1)
    imaginary = torch.stack([-sin, cos], -1)
    return torch.stack([real, imaginary]).reshape(-1, 2 * phases.shape[1])


def _dft_matrices(geometry: Geometry, y: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """`across` and `down` of a `Transform`, for pixels at those positions within a tile."""
    frequencies = _frequencies(geometry)
    if geometry.joint:
        return _matrix_from_halves(_phases(frequencies, y, x)), None
    columns = _frequencies_across(geometry)
    across = _matrix_from_halves(frequencies.v[:columns, None] * x)
    down = _complex_matrix(frequencies.u[::columns, None] * y)
    return across, down


class _AxisLayout(NamedTuple):
    """How one axis of the input or the output is cut into tiles."""

    positions: Tensor  # of a tile's pixels, in input pixels from the tile's start
    length: int  # of the whole axis
    spans: list[Span]


def _spans(image_length: int, tile_length: int, starts: range) -> list[Span]:
    """Tiles at those starts, clipped to the image."""
    spans = []
    for start in starts:
        low = min(max(start, 0), image_length)
        high = min(max(start + tile_length, 0), image_length)
        skipped = max(0, low - start)
        spans.append(Span(image=slice(low, high), tile=slice(skipped, skipped + high - low)))
    return spans


def _input_layout(axis: Axis, tile: Axis, count: int) -> _AxisLayout:
    """Input tiles overlap, and the first one starts in the padding."""
    first = tile.padding - axis.padding
    step = tile.outputs * axis.stride
    starts = range(first, first + count * step, step)
    return _AxisLayout(_arange(tile.length), axis.length, _spans(axis.length, tile.length, starts))


def _output_layout(axis: Axis, tile: Axis, count: int) -> _AxisLayout:
    """Output tiles abut. An output pixel lies at the centre of its window."""
    centres = _arange(tile.outputs) * tile.stride - tile.padding + (tile.window - 1) / 2
    starts = range(0, count * tile.outputs, tile.outputs)
    return _AxisLayout(centres, axis.outputs, _spans(axis.outputs, tile.outputs, starts))


def _transform(geometry: Geometry, layouts: list[_AxisLayout], dtype: torch.dtype, device: torch.device) -> Transform:
    rows, cols = layouts
    across, down = _dft_matrices(geometry, rows.positions, cols.positions)
    if down is not None:
        down = down.to(device, dtype)
    return Transform(across.to(device, dtype), down, rows.length, cols.length, rows.spans, cols.spans)


def _tap_offsets(axis: Axis) -> Tensor:
    """Each tap's position, in pixels from the window's centre."""
    return _arange(axis.taps) * axis.dilation - (axis.window - 1) / 2


def _filter_table(geometry: Geometry) -> Tensor:
    """`Plan.table`. Cosines transform the even part of a filter, and sines its odd part."""
    rows, cols = geometry
    frequencies = _frequencies(geometry)
    taps = rows.taps * cols.taps
    folded_taps = (taps + 1) // 2
    phases = _phases(frequencies, _tap_offsets(rows), _tap_offsets(cols))[:, :folded_taps]
    # Folding adds each tap to its opposite. The centre tap is its own opposite, and so was counted twice.
    is_centre = 2 * _arange(folded_taps) + 1 == taps
    weights = frequencies.weights[:, None] * torch.where(is_centre, 0.5, 1.0)
    cos = phases.cos() * weights
    sin = phases.sin() * weights
    return torch.stack([cos, sin, -sin, cos]).unflatten(0, (2, 2))


def make_plan(geometry: Geometry, dtype: torch.dtype, device: torch.device) -> Plan:
    axes = list(zip(geometry, geometry.tile, geometry.tile_counts, strict=True))
    return Plan(
        source=_transform(geometry, [_input_layout(*axis) for axis in axes], dtype, device),
        target=_transform(geometry, [_output_layout(*axis) for axis in axes], dtype, device),
        table=_filter_table(geometry).to(device, dtype),
    )


@lru_cache(maxsize=128)
def cached_plan(geometry: Geometry, dtype: torch.dtype, device: torch.device) -> Plan:
    # A plan first needed under inference mode must still serve a later backward pass.
    with torch.inference_mode(False):
        return make_plan(geometry, dtype, device)
