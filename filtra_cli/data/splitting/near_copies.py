"""Finding near copies: an image that was saved again, resized or brightened, perhaps with quarter turns and flips.

Images are compared by small grey thumbnails.
"""

import math

import numpy as np
from PIL import Image
from scipy.fft import dctn

from filtra_cli.data.splitting.neighbours import nearest_neighbours, sets_of_copies
from filtra_cli.io.images import ImageData

THUMBNAIL_SIDE = 16
_MAX_SAMPLED_SIDE = 512  # a larger image is first thinned to about this, which leaves a thousand pixels to a cell
_FREQUENCIES = 6  # of the cosine transform along each axis, by which the search sorts
_CHUNK_IMAGES = 1024  # transformed at a time


def grey_image(image: ImageData) -> Image.Image:
    """The mean of the bands, less its minimum, so that a constant image is exactly zero. A large one is thinned."""
    step = max(1, min(image.values.shape[1:]) // _MAX_SAMPLED_SIDE)
    thinned = slice(None, None, step)
    values = image.values[:, thinned, thinned]
    missing = image.missing(thinned, thinned)
    if missing is not None:
        values = np.where(missing, 0 if missing.all() else values[~missing].mean(dtype=np.float64), values)
    grey = values.mean(0, np.float32)
    return Image.fromarray(grey - grey.min())


def thumbnail(grey: Image.Image) -> np.ndarray:
    """A square thumbnail with mean 0 and length 1, which brightness and contrast do not change; or zeros."""
    resized = np.asarray(grey.resize((THUMBNAIL_SIDE, THUMBNAIL_SIDE), Image.Resampling.BILINEAR), np.float64)
    centred = resized - resized.mean()
    length = np.linalg.norm(centred)
    return centred / length if length > 0 else centred


def _invariants(thumbnails: np.ndarray) -> np.ndarray:
    """Features that flips and quarter turns do not change: sizes of cosine coefficients, sorted across the diagonal."""
    coefficients = dctn(thumbnails.astype(np.float32), axes=(1, 2), norm="ortho")
    sizes = np.abs(coefficients[:, :_FREQUENCIES, :_FREQUENCIES])
    transposed = sizes.swapaxes(1, 2)
    features = np.triu(np.maximum(sizes, transposed)) + np.tril(np.minimum(sizes, transposed), -1)
    return features.reshape(len(features), -1)


def _correlations(thumbnails: np.ndarray) -> np.ndarray:
    """Between each two thumbnails, in the best of the eight orientations."""
    thumbnails = thumbnails.astype(np.float32)
    thumbnails /= np.linalg.norm(thumbnails, axis=(1, 2), keepdims=True)  # again, since float16 has rounded them
    count = len(thumbnails)
    correlations = np.full((count, count), -1, np.float32)
    for flipped in (thumbnails, thumbnails[:, ::-1]):
        for quarter_turns in range(4):
            oriented = np.rot90(flipped, quarter_turns, (1, 2)).reshape(count, -1)
            np.maximum(correlations, thumbnails.reshape(count, -1) @ oriented.T, out=correlations)
    return correlations


def near_copies(thumbnails: np.ndarray, dataset_size: int) -> list[list[int]]:
    """The rows of each set of near copies among thumbnails, which are from a data set of so many images."""
    rows = np.flatnonzero(thumbnails.any((1, 2)))
    if len(rows) < 2:
        return []
    chunks = np.array_split(rows, math.ceil(len(rows) / _CHUNK_IMAGES))
    features = np.concatenate([_invariants(thumbnails[chunk]) for chunk in chunks])
    neighbours = nearest_neighbours(features, lambda leaf: _correlations(thumbnails[rows[leaf]]))
    is_whole_dataset = len(thumbnails) >= dataset_size  # a small split may well be one image's copies
    sets = sets_of_copies(neighbours, dataset_size, needs_other_image=is_whole_dataset)
    return [rows[members].tolist() for members in sets]
