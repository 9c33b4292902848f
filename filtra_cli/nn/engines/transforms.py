"""The constant matrices of the spectral engine.

A feature map has two halves of channels, a and b, which the half turn swaps. Its spectrum holds the Fourier
transforms of a + b and of i(a - b). In that basis a steerable kernel is one real matrix for each frequency,
which serves the real and the imaginary part alike.

Axes: y, x pixel; u, v frequency down and across; w both; r real or imaginary; h half; s sum or difference;
t tap.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from filtra_cli.nn.engines.geometry import Axis, Geometry


class Span(NamedTuple):
    """Along one axis, the part of a tile that lies within the image: as the image sees it, and as the tile does."""

    image: slice
    tile: slice


class Transform(NamedTuple):
    """The linear map from pixels (y, x, h) to a spectrum (r, w, s), as one or two matrix products.

    `across` maps (x, h) to (r, v, s) in each row, and `down` then maps (y, r) to (r, u). For a small image
    `down` is absent and `across` does the whole job. They apply to each tile of an image of `height` by
    `width`; an image that is not cut up is its own single tile.
    """

    across: Tensor
    down: Tensor | None
    height: int
    width: int
    rows: list[Span]
    cols: list[Span]


class Plan(NamedTuple):
    """Everything that depends on the geometry alone. The output transform is applied transposed."""

    source: Transform
    target: Transform
    table: Tensor  # (s out, s in, w, t): from a folded filter to the matrices of all frequencies

    @property
    def frequencies(self) -> int:
        return self.table.shape[2]


def _range(count: int) -> Tensor:
    return torch.arange(count, dtype=torch.float64, device="cpu")


def _frequencies(geometry: Geometry) -> tuple[Tensor, Tensor, Tensor]:
    """Half of the frequency plane as (u, v), with the share of the inverse transform that each carries.

    Frequencies across sit between the usual ones. That flips the sign of what wraps around, which is only
    padding, and pairs each v with a distinct -v, except for v = π under an odd period.
    """
    down, across = (axis.period for axis in geometry.piece)
    columns = (across + 1) // 2
    kept = []
    for u in range(down):
        for v in range(columns):
            if 2 * v + 1 < across:
                kept.append((u, v, 2))
            elif not geometry.joint or 2 * u % down == 0:
                kept.append((u, v, 1))
            elif 2 * u < down:
                kept.append((u, v, 2))
    us, vs, counts = torch.tensor(kept, dtype=torch.float64, device="cpu").unbind(1)
    return us * (2 * math.pi / down), (vs + 0.5) * (2 * math.pi / across), counts / (2 * down * across)


def _phases(u: Tensor, v: Tensor, y: Tensor, x: Tensor) -> Tensor:
    return (u[:, None, None] * y[:, None] + v[:, None, None] * x).flatten(1)


def _analysis(phases: Tensor) -> Tensor:
    """From phases (w, x) to the matrix (r, w, s) × (x, h)."""
    cos, sin = phases.cos(), phases.sin()
    sums, differences = torch.stack([cos, -sin]), torch.stack([sin, cos])
    halves = [torch.stack([sums, sums], -1), torch.stack([differences, -differences], -1)]
    return torch.stack(halves, 2).reshape(4 * phases.shape[0], -1)


def _matrices(geometry: Geometry, y: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None]:
    u, v, _ = _frequencies(geometry)
    if geometry.joint:
        return _analysis(_phases(u, v, y, x)), None
    columns = (geometry.piece.cols.period + 1) // 2
    phases = u[::columns, None] * y
    cos, sin = phases.cos(), phases.sin()
    down = torch.stack([torch.stack([cos, sin], -1), torch.stack([-sin, cos], -1)]).reshape(-1, 2 * len(y))
    return _analysis(v[:columns, None] * x), down


def _spans(length: int, first: int, step: int, size: int, count: int) -> list[Span]:
    spans = []
    for start in range(first, first + step * count, step):
        low, high = (min(max(edge, 0), length) for edge in (start, start + size))
        spans.append(Span(slice(low, high), slice(max(0, low - start), max(0, low - start) + high - low)))
    return spans


def _transform(geometry: Geometry, output: bool, dtype: torch.dtype, device: torch.device) -> Transform:
    positions, lengths, spans = [], [], []
    for axis, tile, count in zip(geometry, geometry.piece, geometry.pieces, strict=True):
        positions.append(_centres(tile) if output else _range(tile.length))
        lengths.append(axis.outputs if output else axis.length)
        first, step = (0, tile.outputs) if output else (tile.padding - axis.padding, tile.outputs * axis.stride)
        spans.append(_spans(lengths[-1], first, step, len(positions[-1]), count))
    across, down = _matrices(geometry, positions[0], positions[1])
    down = None if down is None else down.to(device, dtype)
    return Transform(across.to(device, dtype), down, lengths[0], lengths[1], spans[0], spans[1])


def _centres(axis: Axis) -> Tensor:
    return _range(axis.outputs) * axis.stride - axis.padding + (axis.window - 1) / 2


def _offsets(axis: Axis) -> Tensor:
    return _range(axis.taps) * axis.dilation - (axis.window - 1) / 2


def make_plan(geometry: Geometry, dtype: torch.dtype, device: torch.device) -> Plan:
    rows, cols = geometry
    u, v, shares = _frequencies(geometry)
    taps = rows.taps * cols.taps
    phases = _phases(u, v, _offsets(rows), _offsets(cols))[:, : (taps + 1) // 2]
    # A centre tap is its own opposite, and so was counted twice.
    shares = shares[:, None] * torch.where(2 * _range(phases.shape[1]) + 1 == taps, 0.5, 1.0)
    cos, sin = phases.cos() * shares, phases.sin() * shares
    table = torch.stack([cos, sin, -sin, cos]).unflatten(0, (2, 2))
    source, target = (_transform(geometry, output, dtype, device) for output in (False, True))
    return Plan(source, target, table.to(device, dtype))


@lru_cache(maxsize=128)
def cached_plan(geometry: Geometry, dtype: torch.dtype, device: torch.device) -> Plan:
    # A plan first needed under inference mode must still serve a later backward pass.
    with torch.inference_mode(False):
        return make_plan(geometry, dtype, device)
