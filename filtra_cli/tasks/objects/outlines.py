"""Objects drawn on their image: an outline for each, and an arrow for its heading."""

import math

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw
from scipy import ndimage

from filtra_cli.config.datasets import DataSpec
from filtra_cli.plots.canvas import caption
from filtra_cli.tasks.objects import measuring

_HUES = np.arange(12) * 5 % 12 / 12  # five twelfths apart, so that successive colours differ clearly
_PALETTE = np.array(colormaps["hsv"](_HUES))[:, :3] * 0.8 + 0.2
_SIDE_PER_OUTLINE_PIXEL = 40  # the outlines grow by a pixel for each so many pixels of the median object's side
_MIN_ARROW_LENGTH = 4  # pixels, from the centre to the tip


def colours(classes: np.ndarray, spec: DataSpec) -> np.ndarray:
    """RGB for each object, from its class index; white if that is NaN. With a single class, the colours cycle."""
    if len(spec.classes) == 1:
        return _PALETTE[np.arange(len(classes)) % len(_PALETTE)]
    rgb = _PALETTE[np.nan_to_num(classes).astype(int) % len(_PALETTE)]
    rgb[np.isnan(classes)] = 1
    return rgb


def legend(spec: DataSpec) -> dict[str, np.ndarray]:
    if len(spec.classes) == 1:
        return {}
    return dict(zip(map(caption, spec.classes), _PALETTE, strict=False))


def _draw_arrow(pen: ImageDraw.ImageDraw, centre: complex, degrees: float, length: float, with_head: bool) -> None:
    """White with a black border, through the centre. A point is x + iy, with y down."""
    radians = math.radians(degrees)
    forward = -length * complex(math.sin(radians), math.cos(radians))
    tip = centre + forward
    strokes = [[centre - forward, tip]]
    if with_head:
        strokes.append([tip - forward * (0.5 + 0.3j), tip, tip - forward * (0.5 - 0.3j)])
    width = max(1, round(length / 14))
    for colour, stroke_width in (("black", width + 2), ("white", width)):
        for stroke in strokes:
            pen.line([(point.real, point.imag) for point in stroke], colour, stroke_width)


def outlined(rgb: np.ndarray, ids: np.ndarray, palette: np.ndarray, angles: np.ndarray, period: int) -> np.ndarray:
    """The image as 8-bit RGB, with the objects of a label image drawn on it. Ignored pixels are greyed.

    `palette` and `angles` have a row for each id, from 0. An object whose angle is NaN gets no arrow.
    """
    result = rgb.copy() if rgb.dtype == np.uint8 else np.rint(255 * rgb).astype(np.uint8)
    count = len(palette) - 1
    sides = np.sqrt(measuring.areas(ids, count))
    thickness = 1
    if sides.any():
        thickness += int(np.median(sides[sides > 0]) // _SIDE_PER_OUTLINE_PIXEL)
    on_outline = (ids > 0) & (ndimage.morphological_gradient(ids, 2 * thickness + 1) > 0)
    result[on_outline] = np.rint(255 * palette[ids[on_outline]])
    result[ids < 0] = result[ids < 0] // 2 + 64
    if np.isnan(angles).all():
        return result

    image = Image.fromarray(result)
    pen = ImageDraw.Draw(image)
    x, y = measuring.centres(ids, count) - 0.5  # Pillow puts whole coordinates at the pixels' centres
    for object_id in np.flatnonzero(np.isfinite(angles) & (sides > 0)):
        length = max(_MIN_ARROW_LENGTH, sides[object_id] / 2)
        _draw_arrow(pen, complex(x[object_id], y[object_id]), angles[object_id], length, with_head=period == 360)
    return np.asarray(image)
