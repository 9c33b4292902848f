"""Objects drawn on their image: an outline for each, and an arrow for its heading."""

import math

import numpy as np
from matplotlib import colormaps
from PIL import Image, ImageDraw
from scipy import ndimage

from filtra_cli.config.datasets import DataSpec
from filtra_cli.plots.canvas import caption
from filtra_cli.tasks.objects import measuring

_BRIGHT = np.array(colormaps["hsv"](np.arange(12) * 5 % 12 / 12))[:, :3] * 0.8 + 0.2


def colours(classes: np.ndarray, spec: DataSpec) -> np.ndarray:
    """RGB for each object: by its class if there are several, and otherwise unlike those of its neighbours."""
    if len(spec.classes) == 1:
        return _BRIGHT[np.arange(len(classes)) % len(_BRIGHT)]
    return np.where(np.isnan(classes)[:, None], 1, _BRIGHT[np.nan_to_num(classes).astype(int) % len(_BRIGHT)])


def legend(spec: DataSpec) -> dict[str, np.ndarray]:
    return dict(zip(map(caption, spec.classes), _BRIGHT, strict=False)) if len(spec.classes) > 1 else {}


def _arrow(pen: ImageDraw.ImageDraw, middle: complex, degrees: float, length: float, pointed: bool) -> None:
    way = -length * complex(math.sin(math.radians(degrees)), math.cos(math.radians(degrees)))
    tip, width = middle + way, max(1, round(length / 14))
    strokes = [[middle - way, tip], *[[tip - way * (0.5 + 0.3j), tip, tip - way * (0.5 - 0.3j)]] * pointed]
    for colour, rim in (("black", 2), ("white", 0)):
        for stroke in strokes:
            pen.line([(point.real, point.imag) for point in stroke], colour, width + rim)


def outlined(
    rgb: np.ndarray, ids: np.ndarray, palette: np.ndarray, angles: np.ndarray | None = None, period: int = 360
) -> np.ndarray:
    """8-bit RGB. `palette` and `angles` have a row for each number from 0. What is ignored is greyed."""
    result, count = rgb.copy() if rgb.dtype == np.uint8 else np.rint(255 * rgb).astype(np.uint8), len(palette) - 1
    sides = np.sqrt(measuring.areas(ids, count))
    window = 3 + 2 * int(np.median(sides[sides > 0]) // 40 if sides.any() else 0)
    edge = (ids > 0) & (ndimage.morphological_gradient(ids, window) > 0)
    result[edge], result[ids < 0] = np.rint(255 * palette[ids[edge]]), result[ids < 0] // 2 + 64
    if angles is None or np.isnan(angles).all():
        return result
    image, (x, y) = Image.fromarray(result), measuring.centres(ids, count) - 0.5
    pen = ImageDraw.Draw(image)
    for n in np.flatnonzero(np.isfinite(angles) & (sides > 0)):
        _arrow(pen, complex(x[n], y[n]), angles[n], max(4, sides[n] / 2), period == 360)
    return np.asarray(image)
