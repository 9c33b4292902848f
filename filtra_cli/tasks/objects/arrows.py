"""The arrows that a network learns: at each pixel of an object, the way into its middle.

They lead up the solution of Poisson's equation on the object, which is zero outside it: the shape of a soap film
that is blown up from the outline. So they never leave the object, however it bends. Near the outline they stand
upright on it, which a network can see without seeing the whole object.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

_BATCH = 50_000  # pixels solved for at once


def _film(ids: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The slope (x, y) at these flat places, which cover whole objects. An object goes on past the image's edge."""
    height, width = ids.shape
    (rows, cols), own = np.divmod(pixels, width), np.arange(len(pixels))
    steps = [(0, 1), (0, -1), (-1, 0), (1, 0)]
    beside = np.array([(rows + y).clip(0, height - 1) * width + (cols + x).clip(0, width - 1) for y, x in steps])
    same, places = ids.ravel()[beside] == ids.ravel()[pixels], np.searchsorted(pixels, beside).clip(0, own[-1])
    links = sparse.csc_array((np.ones(same.sum()), (np.tile(own, (4, 1))[same], places[same])), (len(own),) * 2)
    laplacian = sparse.eye_array(len(own), format="csc") * (4 + 1e-6) - links
    around = splu(laplacian, "MMD_AT_PLUS_A").solve(np.ones(len(own)))[places] * same
    return np.stack([around[0] - around[1], around[2] - around[3]])


def inward(ids: np.ndarray, step: int = 1) -> np.ndarray:
    """Degrees counter-clockwise from up, or NaN where there is no arrow. Only every `step`th pixel is solved for."""
    rows, cols = (np.arange(min(step // 2, length - 1), length, step) for length in ids.shape)
    coarse = ids[np.ix_(rows, cols)]
    pixels, degrees = np.flatnonzero(coarse > 0), np.full(coarse.shape, np.nan, np.float32)
    numbers = coarse.ravel()[pixels]
    batches = (np.cumsum(np.bincount(numbers)) // _BATCH)[numbers]
    order = np.argsort(batches, kind="stable")
    for some in np.split(pixels[order], np.flatnonzero(np.diff(batches[order])) + 1) if len(pixels) else ():
        x, y = _film(coarse, some)
        degrees.ravel()[some] = np.where(np.hypot(x, y) > 1e-3, np.degrees(np.arctan2(-x, y)), np.nan)
    nearest = np.ix_(*(np.minimum(np.arange(n) // step, m - 1) for n, m in zip(ids.shape, coarse.shape, strict=True)))
    return np.where(coarse[nearest] == ids, degrees[nearest], np.nan)
