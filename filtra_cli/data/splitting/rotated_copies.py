"""Finding copies that were rotated about their centre by any angle, and perhaps flipped.

The disk inside an image is described by its circular harmonics: a Fourier series round each of a few rings.
A rotation changes only their phases. So their magnitudes find the candidates, and give a lower bound on a distance.
"""

from functools import cache

import numpy as np
from PIL import Image
from scipy.fft import irfft

from filtra_cli.data.splitting.neighbours import (
    MAX_COPY_DISTANCE,
    Neighbours,
    distance_at,
    nearest_neighbours,
    sets_of_copies,
)

_SIDE = 32  # of the thumbnail that the rings lie on
_RINGS = 6
_FREQUENCIES = 12
_ANGLES = 256  # at which two images are compared
_MIN_PIXELS_PER_WAVE = 5  # round a ring. Shorter waves would alias on the thumbnail's grid
_ROUNDING_NOISE = 1e-5  # of a thumbnail's brightest value. A disk that varies by less is flat
HARMONICS_SHAPE = (_RINGS, _FREQUENCIES, 2)  # the last axis has the real and the imaginary part


@cache
def _disk_and_basis() -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's weight in the disk's mean, and the harmonics as a matrix with a column for each pixel."""
    y, x = np.indices((_SIDE, _SIDE)).reshape(2, -1) - (_SIDE - 1) / 2
    spacing = _SIDE / 2 / (_RINGS + 1)
    radii = spacing * np.arange(1, _RINGS + 1)
    rings = np.maximum(0, 1 - np.abs(np.hypot(y, x) - radii[:, None]) / spacing)
    disk = rings.sum(0) / rings.sum()
    rings /= np.linalg.norm(rings, axis=1, keepdims=True)

    frequencies = np.arange(_FREQUENCIES)
    phases = frequencies[:, None] * np.arctan2(y, x)
    waves = np.stack([np.cos(phases), np.sin(phases)], 1)
    waves[1:] *= np.sqrt(2)  # each stands for its negative frequency too
    is_resolved = frequencies * _MIN_PIXELS_PER_WAVE <= 2 * np.pi * radii[:, None]
    basis = np.einsum("rp,fcp,rf->rfcp", rings, waves, is_resolved)
    return disk, basis.reshape(-1, _SIDE**2)


def harmonics(grey: Image.Image) -> np.ndarray:
    """The circular harmonics of an image's central disk, without its mean and with length 1; or zeros."""
    side = min(grey.size)
    left = (grey.width - side) / 2
    top = (grey.height - side) / 2
    square = grey.resize((_SIDE, _SIDE), Image.Resampling.BILINEAR, (left, top, left + side, top + side))
    pixels = np.asarray(square, np.float64).ravel()
    disk, basis = _disk_and_basis()
    coefficients = (basis @ (pixels - disk @ pixels)).reshape(HARMONICS_SHAPE)
    length = np.linalg.norm(coefficients)
    return coefficients / length if length > _ROUNDING_NOISE * pixels.max() else np.zeros(HARMONICS_SHAPE)


def _best_correlations(image: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Of one image's complex harmonics with each of the others', at the best angle, flipped or not."""
    cross_spectra = np.einsum("mrf,nrf->nmf", np.stack([image, image.conj()]), others)
    cross_spectra[..., 1:] /= 2  # the inverse transform counts these twice
    return irfft(cross_spectra, _ANGLES, norm="forward").max((1, 2))


def _with_true_distances(by_magnitude: Neighbours, coefficients: np.ndarray) -> Neighbours:
    """The neighbours in the order of their true distances, for each image that may have a copy."""
    rows = by_magnitude.rows.copy()
    distances = by_magnitude.distances.copy()
    for row in np.flatnonzero(distances[:, 0] <= MAX_COPY_DISTANCE):
        is_filled = np.isfinite(distances[row])
        true_distances = distance_at(_best_correlations(coefficients[row], coefficients[rows[row]]))
        true_distances[~is_filled] = np.inf
        order = np.argsort(true_distances, kind="stable")
        rows[row] = rows[row, order]
        # An image that is not listed may be as near as the last one's lower bound.
        distances[row] = np.minimum(true_distances[order], distances[row, -1])
    return Neighbours(rows, distances)


def rotated_copies(all_harmonics: np.ndarray, dataset_size: int) -> list[list[int]]:
    """The rows of each set of rotated copies, among images from a data set of so many."""
    rows = np.flatnonzero(all_harmonics.any((1, 2, 3)))
    if len(rows) < 2:
        return []
    coefficients = all_harmonics[rows].astype(np.float32).view(np.complex64)[..., 0]
    coefficients /= np.linalg.norm(coefficients, axis=(1, 2), keepdims=True)  # again, since float16 has rounded them
    magnitudes = np.abs(coefficients).reshape(len(rows), -1)
    by_magnitude = nearest_neighbours(magnitudes, lambda leaf: magnitudes[leaf] @ magnitudes[leaf].T)
    neighbours = _with_true_distances(by_magnitude, coefficients)
    sets = sets_of_copies(neighbours, dataset_size, needs_other_image=True)  # parts of one kind are alike too
    return [rows[members].tolist() for members in sets]
