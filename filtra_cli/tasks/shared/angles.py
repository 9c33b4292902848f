"""Between angles and vectors, in NumPy.

An angle is in degrees counter-clockwise from up. A vector is (x, y), with y up. It makes a whole turn as the angle
runs through its `period`: 360 for a heading, and 180 for an axis, which has no front.
"""

import numpy as np

from filtra_cli.symmetry.inputs import InputFields


def unit_vectors(degrees: np.ndarray, period: int = 360) -> np.ndarray:
    """The vector of each angle, as float32 on a new last axis."""
    radians = degrees * (2 * np.pi / period)
    return np.stack([-np.sin(radians), np.cos(radians)], -1).astype(np.float32)


def angles_of(x: np.ndarray, y: np.ndarray, period: int = 360) -> np.ndarray:
    """The angle of each vector, from 0 up to the period."""
    degrees = np.degrees(np.arctan2(-x, y)) * (period / 360)
    return degrees % period % period  # the first remainder of a tiny negative angle rounds to the period itself


def arrow_angles(degrees: float, period: int) -> list[float]:
    """The directions in which to draw an angle: one for a heading, and both ends of an axis."""
    return [degrees + offset for offset in range(0, 360, period)]


def has_direction(image: np.ndarray, period: int = 360, inputs: InputFields | None = None) -> bool:
    """Whether an image, shaped (channel, y, x), can have an angle.

    It cannot if it is blank, or the same after a rotation by half the period, which reverses the angle's vector.
    An equivariant network gives such an image a vector of length zero, whose angle is rounding noise.
    `inputs` says which channels rotate, about zero: a uniform wind is not blank.
    """
    first_pixel = np.broadcast_to(image[:, :1, :1], image.shape)
    rotated = np.rot90(image, period // 180, axes=(1, 2))
    is_blank = np.array_equal(image, first_pixel, equal_nan=True)
    if inputs is not None and not inputs.all_scalar:
        rotated = np.tensordot(inputs.matrix(period / 2), rotated, 1)
        is_blank = is_blank and not image[inputs.signed].any()
    is_symmetric = np.array_equal(image, rotated, equal_nan=True)
    return not (is_blank or is_symmetric)
