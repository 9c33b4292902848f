"""The transformed copies of a base filter, as linear maps from its weights to pixels.

Each function returns an array shaped (group element, weight, tap), taps in reading order. Copy g of a
filter with weights w is `w @ copies[g]`, the base filter evaluated at g⁻¹x.
"""

import math
from collections.abc import Callable

import numpy as np

from filtra_cli.symmetry.groups import Group

Sampler = Callable[[np.ndarray], np.ndarray]


def _bicubic(offset: np.ndarray) -> np.ndarray:
    """Keys' cubic with a = -1/2."""
    d = np.abs(offset)
    near, far = (1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2
    return np.where(d <= 1, near, np.where(d < 2, far, 0.0))


# The share that a tap has in a sample this far from it, along one axis.
INTERPOLATIONS: dict[str, Sampler] = {
    "bilinear": lambda offset: np.maximum(0, 1 - np.abs(offset)),
    "nearest": lambda offset: (np.floor(offset + 0.5 + 1e-9) == 0).astype(float),
    "bicubic": _bicubic,
    "gaussian": lambda offset: np.exp(-2 * offset**2) * math.sqrt(2 / math.pi),  # sigma is half a pixel
}


def tap_positions(size: int) -> np.ndarray:
    """The (x, y) of each tap from the filter's centre, shaped (size², 2)."""
    axis = np.arange(size) - (size - 1) / 2
    return np.stack([np.tile(axis, size), np.repeat(-axis, size)], 1)


def _transformed(group: Group, size: int, sample: Sampler) -> np.ndarray:
    """Sample one copy for each coset of the grid symmetries, and reorder its taps for the rest.

    `sample` takes an element's matrix. Rounding, and ties between nearest taps, then cannot make two grid-related
    copies differ.
    """
    copies: dict[int, np.ndarray] = {}
    for element in group.elements:
        if group.index(element) in copies:
            continue
        sampled = sample(group.matrix(element))
        sampled[np.abs(sampled) < 1e-12] = 0
        for exact in filter(group.keeps_grid, group.elements):
            square = sampled.reshape(-1, size, size)
            square = square[:, :, ::-1] if exact.mirror else square
            square = np.rot90(square, 4 * exact.turn // group.rotations, (1, 2))
            copies[group.index(group.compose(exact, element))] = square.reshape(sampled.shape)
    return np.stack([copies[index] for index in range(group.order)])


def interpolated_copies(group: Group, size: int, interpolation: str, masked: bool = True) -> np.ndarray:
    """FILTRA's copies: one weight for each tap, zeros outside, cut to a disk of radius size / 2."""
    taps, share = tap_positions(size), INTERPOLATIONS[interpolation]
    if size == 1:
        return np.ones((group.order, 1, 1))
    copies = _transformed(group, size, lambda matrix: share(taps @ matrix - taps[:, None]).prod(-1))
    if not masked:
        return copies
    copies = copies * (np.hypot(*taps.T) <= size / 2)
    return copies[:, copies.any(axis=(0, 2))]


def bandlimited_copies(group: Group, size: int, bandwidth: float | None = None) -> np.ndarray:
    """FILTRA's copies at low angular frequencies: one weight for each tap in the disk, as ever.

    The base filter is projected onto a Gaussian times the polynomials up to a degree, which is the highest frequency,
    and each degree is a quarter weaker than the last. A copy is the filter of that kind whose moments up to that
    degree are the turned ones. So all copies answer alike to whatever is smooth enough to pass for such a polynomial.
    """
    wanted = (size + 1) // 2 if bandwidth is None else int(bandwidth * (size - 1) / 2)
    degrees, powers = np.tril_indices(1 + min(wanted, size - 1, (size + 3) // 2))  # more would not fit the taps
    taps, inside = tap_positions(size) * 5 / size, np.hypot(*tap_positions(size).T) <= size / 2

    def monomials(points: np.ndarray) -> np.ndarray:
        return points[:, :1] ** powers * points[:, 1:] ** (degrees - powers)

    shapes = np.linalg.qr((np.exp(-0.5 * np.square(taps).sum(1)) * inside)[:, None] * monomials(taps))[0]
    projection, with_moments = (shapes * 0.75**degrees)[inside] @ shapes.T, np.linalg.inv(shapes.T @ monomials(taps))
    return _transformed(group, size, lambda matrix: projection @ monomials(taps @ matrix.T) @ with_moments @ shapes.T)


def _rings(size: int, bandwidth: float | None) -> list[tuple[float, float, int]]:
    """The radius, width and highest angular frequency of each ring."""
    outermost = (size - 1) / 2
    rings = []
    for radius in np.arange(outermost % 1, outermost + 0.5).tolist():
        width = 0.005 if radius == 0 else 0.4 if radius == outermost else 0.6
        if bandwidth is not None:
            highest = bandwidth * radius
        elif radius == outermost:
            highest = min(2 * radius, 2)
        else:
            highest = 2 * radius - (int(radius) + 1) % 2 * (radius >= 1)
        rings.append((radius, width, int(highest)))
    return rings


def harmonic_copies(group: Group, size: int, bandwidth: float | None = None) -> np.ndarray:
    """R2Conv's copies: one weight for each angular harmonic on each Gaussian ring, turned analytically.

    A ring of radius r carries frequencies up to `bandwidth * r`; `None` is e2cnn's default rule.
    """

    def sample(matrix: np.ndarray) -> np.ndarray:
        points = tap_positions(size) @ matrix
        distance, angle = np.hypot(*points.T), np.arctan2(points[:, 1], points[:, 0])
        rows = []
        for radius, width, highest in _rings(size, bandwidth):
            ring = np.exp(-0.5 * ((distance - radius) / width) ** 2)
            rows.append(ring / np.linalg.norm(ring))
            ring = ring * (distance > 0)
            for frequency in range(1, highest + 1):
                scaled = ring * math.sqrt(2) / np.linalg.norm(ring)
                rows += [scaled * np.cos(frequency * angle), scaled * np.sin(frequency * angle)]
        return np.stack(rows)

    return _transformed(group, size, sample)
