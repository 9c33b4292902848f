"""Between angles and vectors, in NumPy.

An angle is in degrees counter-clockwise from up. A vector is (x, y), with y up. It makes a whole turn as the angle
runs through its `period`: 360 for a heading, and 180 for an axis, which has no front.
"""

import numpy as np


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
