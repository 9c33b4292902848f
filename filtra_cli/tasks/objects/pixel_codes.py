"""How the labels of objects are stored for training: one int32 code for each pixel, and one table for each image.

    bits 8 to 30    the id of the pixel's object, from 1; 0 for the background
    bits 0 to 7     its arrow: 0 for none, and otherwise 1 to 255 for that many steps of 360/255 degrees, less one

The background has no arrow, so its code is 0. That leaves 255, which is `IGNORED`, for pixels without a label, and
the codes just below it for background that is in doubt. Any greater code is an object's.
`data/cache/scenes.py` relies on this layout to find the objects.

With a single integer, the code that crops and rotates masks serves for objects too. It only moves the pixels;
`targets.py` then rotates the arrows and headings themselves.

The table has a row for each id, from 0, and two columns: the angle in degrees and the class index, or NaN.
"""

import numpy as np

from filtra_cli.config.datasets import IGNORED
from filtra_cli.tasks.objects.arrows import inward

ARROW_BITS = 8
ARROW_CODES = 1 << ARROW_BITS
_ARROW_STEPS = ARROW_CODES - 1

UNLABELLED = IGNORED - 1  # in a partly drawn image: mostly background, but it holds the objects that are not drawn
UNCERTAIN = IGNORED - 2  # around a dot: too near to count as background

ANGLE_COLUMN = 0
CLASS_COLUMN = 1


def encode(ids: np.ndarray, step: int = 1) -> np.ndarray:
    """The codes of a label image that has -1 for ignored pixels. Arrows are solved for at every `step`th pixel."""
    steps = np.rint(inward(ids, step) * (_ARROW_STEPS / 360)) % _ARROW_STEPS
    arrow_codes = np.nan_to_num(steps + 1).astype(np.int32)
    return np.where(ids < 0, IGNORED, (ids << ARROW_BITS) | arrow_codes)


def ids_of(codes: np.ndarray) -> np.ndarray:
    """The label image, with -1 for ignored pixels."""
    return np.where(codes == IGNORED, -1, codes >> ARROW_BITS)


def arrow_degrees() -> np.ndarray:
    """The angle that each arrow code stands for, counter-clockwise from up. It is NaN for code 0."""
    steps = np.arange(ARROW_CODES, dtype=np.float32) - 1
    steps[0] = np.nan
    return steps * np.float32(360 / _ARROW_STEPS)
