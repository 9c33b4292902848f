"""The rotated and flipped copies of a base filter, as linear maps from its weights to pixels.

These are the paper's K and K̄, equations (7) and (17). Each `*_copies` function returns an array shaped
(group element, weight, tap), with the taps in reading order. Copy g of a filter with weights w is `w @ copies[g]`:
the base filter evaluated at g⁻¹x.

The constants here shape the bases, so they are part of the checkpoint format.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from filtra_cli.symmetry.groups import ROUNDING_ERROR, Group

_TIE_BREAK = 1e-9  # a sample half-way between two taps goes to the same one, however its position was rounded

_SIGMAS_PER_KERNEL = 5  # a band-limited filter's Gaussian has σ = size / 5, so that it fades out within the kernel
_DECAY_PER_DEGREE = 0.75  # favours low frequencies, which the pixel grid rotates most faithfully

# The widths of e2cnn's Gaussian rings, in pixels, and its highest frequency on the outermost ring.
_CENTRE_WIDTH = 0.005
_INNER_RING_WIDTH = 0.6
_OUTERMOST_RING_WIDTH = 0.4
_OUTERMOST_MAX_FREQUENCY = 2


def _bilinear(offset: np.ndarray) -> np.ndarray:
    return np.maximum(0, 1 - np.abs(offset))


def _nearest(offset: np.ndarray) -> np.ndarray:
    return (np.floor(offset + 0.5 + _TIE_BREAK) == 0).astype(float)


def _bicubic(offset: np.ndarray) -> np.ndarray:
    """Keys' cubic convolution kernel with a = -1/2."""
    distance = np.abs(offset)
    within_one = (1.5 * distance - 2.5) * distance**2 + 1
    within_two = ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
    return np.select([distance <= 1, distance < 2], [within_one, within_two], default=0.0)


def _gaussian(offset: np.ndarray) -> np.ndarray:
    """The normal density with a σ of half a pixel."""
    return np.exp(-2 * offset**2) * math.sqrt(2 / math.pi)


# Each gives a tap's weight in a sample that lies `offset` pixels from it along one axis.
INTERPOLATIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "bilinear": _bilinear,
    "nearest": _nearest,
    "bicubic": _bicubic,
    "gaussian": _gaussian,
}


def tap_positions(size: int) -> np.ndarray:
    """The (x, y) of each tap in pixels from the filter's centre, with y up, shaped (size², 2)."""
    axis = np.arange(size) - (size - 1) / 2
    return np.stack([np.tile(axis, size), np.repeat(-axis, size)], axis=1)


def _taps_in_disk(size: int) -> np.ndarray:
    """Whether each tap lies in the kernel's inscribed disk, shaped (size²,)."""
    x, y = tap_positions(size).T
    return np.hypot(x, y) <= size / 2


def _copies_for_group(group: Group, size: int, sample: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Stack a copy for each element. `sample` makes one, shaped (weight, tap), from the element's 2x2 matrix.

    Of the copies that differ only by quarter turns and flips, one is sampled, and the others reorder its taps.
    So neither rounding nor a tie between nearest taps can break those symmetries.
    """
    grid_symmetries = [element for element in group.elements if group.keeps_grid(element)]
    copies = {}
    for element in group.elements:
        if element in copies:
            continue
        sampled = sample(group.matrix(element))
        sampled[np.abs(sampled) < ROUNDING_ERROR] = 0
        for symmetry in grid_symmetries:
            square = sampled.reshape(-1, size, size)
            if symmetry.mirror:
                square = square[:, :, ::-1]
            square = np.rot90(square, group.quarter_turns(symmetry), axes=(1, 2))
            copies[group.compose(symmetry, element)] = square.reshape(sampled.shape)
    return np.stack([copies[element] for element in group.elements])


def interpolated_copies(group: Group, size: int, interpolation: str) -> np.ndarray:
    """FILTRA's copies: one weight for each tap, zeros outside the kernel, and every copy cut to the inscribed disk."""
    if size == 1:
        return np.ones((group.order, 1, 1))
    taps = tap_positions(size)
    interpolate = INTERPOLATIONS[interpolation]

    def sample(matrix: np.ndarray) -> np.ndarray:
        offsets = taps @ matrix - taps[:, None]  # (weight, tap, axis); a row vector times the matrix is g⁻¹x
        return interpolate(offsets).prod(-1)

    copies = _copies_for_group(group, size, sample) * _taps_in_disk(size)
    weight_is_used = copies.any(axis=(0, 2))
    return copies[:, weight_is_used]


def bandlimited_copies(group: Group, size: int, bandwidth: float | None = None) -> np.ndarray:
    """FILTRA's copies at low angular frequencies, by moment matching. There is one weight for each tap in the disk.

    The base filter is projected onto a Gaussian times the polynomials up to some degree, which is then its highest
    angular frequency. A copy is the filter of that form whose moments up to that degree are the rotated ones.
    So all copies respond alike to any patch that is smooth enough to be such a polynomial.
    """
    requested_degree = (size + 1) // 2 if bandwidth is None else int(bandwidth * (size - 1) / 2)
    max_degree = min(requested_degree, size - 1, (size + 3) // 2)  # the taps cannot tell higher monomials apart
    degrees, x_powers = np.tril_indices(max_degree + 1)
    y_powers = degrees - x_powers

    def monomials(points: np.ndarray) -> np.ndarray:
        """Shaped (point, monomial)."""
        return points[:, :1] ** x_powers * points[:, 1:] ** y_powers

    taps = tap_positions(size) * _SIGMAS_PER_KERNEL / size  # in units of σ
    in_disk = _taps_in_disk(size)
    envelope = np.exp(-0.5 * np.square(taps).sum(1)) * in_disk
    orthonormal, _ = np.linalg.qr(envelope[:, None] * monomials(taps))  # (tap, monomial)
    projection = (orthonormal * _DECAY_PER_DEGREE**degrees)[in_disk] @ orthonormal.T
    moments_to_coefficients = np.linalg.inv(orthonormal.T @ monomials(taps))

    def sample(matrix: np.ndarray) -> np.ndarray:
        rotated_moments = projection @ monomials(taps @ matrix.T)
        return rotated_moments @ moments_to_coefficients @ orthonormal.T

    return _copies_for_group(group, size, sample)


class _Ring(NamedTuple):
    """A Gaussian ring of the harmonic basis, in pixels."""

    radius: float
    width: float
    max_frequency: int


def _ring(radius: float, is_outermost: bool, bandwidth: float | None) -> _Ring:
    """The ring at that radius, with frequencies up to `bandwidth * radius`, or else by e2cnn's default rule."""
    if radius == 0:
        return _Ring(radius, _CENTRE_WIDTH, max_frequency=0)
    if bandwidth is not None:
        max_frequency = bandwidth * radius
    elif is_outermost:
        max_frequency = min(2 * radius, _OUTERMOST_MAX_FREQUENCY)
    elif radius >= 1 and int(radius) % 2 == 0:
        max_frequency = 2 * radius - 1
    else:
        max_frequency = 2 * radius
    width = _OUTERMOST_RING_WIDTH if is_outermost else _INNER_RING_WIDTH
    return _Ring(radius, width, int(max_frequency))


def harmonic_copies(group: Group, size: int, bandwidth: float | None = None) -> np.ndarray:
    """R2Conv's copies: one weight for each circular harmonic on each Gaussian ring, rotated analytically.

    A ring of radius r carries frequencies up to `bandwidth * r`. `None` is e2cnn's default rule.
    """
    outermost = (size - 1) / 2
    innermost = outermost % 1  # an even kernel has no tap at its centre
    radii = np.arange(innermost, outermost + 0.5).tolist()
    rings = [_ring(radius, radius == outermost, bandwidth) for radius in radii]

    def sample(matrix: np.ndarray) -> np.ndarray:
        x, y = (tap_positions(size) @ matrix).T
        distance = np.hypot(x, y)
        angle = np.arctan2(y, x)
        harmonics = []
        for ring in rings:
            profile = np.exp(-0.5 * ((distance - ring.radius) / ring.width) ** 2)
            harmonics.append(profile / np.linalg.norm(profile))
            off_centre = profile * (distance > 0)  # the centre has no angle
            for frequency in range(1, ring.max_frequency + 1):
                amplitude = off_centre * math.sqrt(2) / np.linalg.norm(off_centre)
                harmonics.append(amplitude * np.cos(frequency * angle))
                harmonics.append(amplitude * np.sin(frequency * angle))
        return np.stack(harmonics)

    return _copies_for_group(group, size, sample)
