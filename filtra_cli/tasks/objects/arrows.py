"""The arrows that a network learns: at each pixel of an object, the direction into its middle.

They are the gradient of the solution of Poisson's equation on the object, with zero on its boundary. So they never
lead out of the object, however it bends. Near the outline they are perpendicular to it, which a network can tell
without seeing the whole object.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

_PIXELS_PER_SOLVE = 50_000  # small objects are solved for together, up to about this many pixels
_NEIGHBOURS = [(0, 1), (0, -1), (-1, 0), (1, 0)]  # (row, column) steps: right, left, up, down
_DAMPING = 1e-6  # keeps the system solvable for an object that fills the image, and so has no boundary
_MIN_GRADIENT = 1e-3  # below this, as at an object's very middle, the direction would be rounding noise


def _poisson_gradient(ids: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient (x, y), with y up, at these sorted flat indices, which must cover whole objects.

    An object is taken to continue past the image's edge.
    """
    height, width = ids.shape
    count = len(pixels)
    rows, cols = np.divmod(pixels, width)
    neighbours = np.empty((len(_NEIGHBOURS), count), pixels.dtype)
    for direction, (down, right) in enumerate(_NEIGHBOURS):
        neighbours[direction] = (rows + down).clip(0, height - 1) * width + (cols + right).clip(0, width - 1)
    same_object = ids.ravel()[neighbours] == ids.ravel()[pixels]

    # The five-point Laplacian, with one unknown for each entry of `pixels`.
    unknowns = np.broadcast_to(np.arange(count), neighbours.shape)
    neighbour_unknowns = np.searchsorted(pixels, neighbours).clip(0, count - 1)
    links = (unknowns[same_object], neighbour_unknowns[same_object])
    adjacency = sparse.csc_array((np.ones(same_object.sum()), links), shape=(count, count))
    laplacian = sparse.eye_array(count, format="csc") * (4 + _DAMPING) - adjacency
    solution = splu(laplacian, "MMD_AT_PLUS_A").solve(np.ones(count))

    right, left, up, down = solution[neighbour_unknowns] * same_object
    return right - left, up - down


def _batches_of_objects(ids: np.ndarray) -> Iterator[np.ndarray]:
    """The flat indices of all objects' pixels, in batches of whole objects."""
    pixels = np.flatnonzero(ids > 0)
    if not len(pixels):
        return
    pixel_ids = ids.ravel()[pixels]
    batch_of_id = np.cumsum(np.bincount(pixel_ids)) // _PIXELS_PER_SOLVE
    batch_of_pixel = batch_of_id[pixel_ids]
    order = np.argsort(batch_of_pixel, kind="stable")
    starts = np.flatnonzero(np.diff(batch_of_pixel[order])) + 1
    yield from np.split(pixels[order], starts)


def inward(ids: np.ndarray, step: int = 1) -> np.ndarray:
    """The arrow at each pixel of a label image, in degrees counter-clockwise from up, or NaN where there is none.

    Only the middle pixel of each block of `step` by `step` is solved for. Those of the same object share its arrow.
    """
    height, width = ids.shape
    sampled_rows = np.arange(min(step // 2, height - 1), height, step)
    sampled_cols = np.arange(min(step // 2, width - 1), width, step)
    coarse = ids[np.ix_(sampled_rows, sampled_cols)]

    degrees = np.full(coarse.shape, np.nan, np.float32)
    for pixels in _batches_of_objects(coarse):
        x, y = _poisson_gradient(coarse, pixels)
        has_direction = np.hypot(x, y) > _MIN_GRADIENT
        degrees.ravel()[pixels] = np.where(has_direction, np.degrees(np.arctan2(-x, y)), np.nan)

    block_rows = np.minimum(np.arange(height) // step, len(sampled_rows) - 1)
    block_cols = np.minimum(np.arange(width) // step, len(sampled_cols) - 1)
    blocks = np.ix_(block_rows, block_cols)
    return np.where(coarse[blocks] == ids, degrees[blocks], np.nan)
