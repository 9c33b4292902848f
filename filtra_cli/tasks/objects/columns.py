"""The columns of objects.csv that scikit-image's `regionprops` measures: shape and brightness. Imports no torch."""

import math
from typing import Any

import numpy as np

from filtra_cli.io.images import ImageData, windows
from filtra_cli.io.images.raster import Box
from filtra_cli.tasks.info import Row


def file_values(image: ImageData, box: Box) -> np.ma.MaskedArray:
    """A window of all the bands of an image's file, shaped (band, y, x), in its units. Missing values are masked."""
    large = image.sample_of
    if large is None:
        window = windows.select_pixels(image, *box.slices)
    else:
        window = windows.read_window(large.path, large.choice, box)
    window = window.with_all_bands()
    missing = window.missing()
    return np.ma.masked_array(window.values, np.ma.nomask if missing is None else missing)


def _shape_columns(region: Any) -> Row:
    """In pixels. The length, width and axis are those of the ellipse that has the object's second moments."""
    # scikit-image counts from the rows' axis, which is counter-clockwise from up as well, but from -90 to 90 degrees.
    axis = (math.degrees(region.orientation) + 180) % 180
    return {
        "perimeter": float(region.perimeter),
        "length": float(region.axis_major_length),
        "width": float(region.axis_minor_length),
        "axis_deg": axis,
        "solidity": float(region.solidity),
    }


def _brightness_columns(region: Any, bands: np.ma.MaskedArray, with_sums: bool) -> Row:
    """Over the pixels that a band has. If it has none there, its columns are `None`."""
    row: Row = {}
    for number, band in enumerate(bands, 1):
        values = band[region.slice][region.image].compressed()
        total = float(values.sum(dtype=np.float64))
        row[f"mean_{number}"] = total / len(values) if len(values) else None
        if with_sums:
            row[f"sum_{number}"] = total if len(values) else None
    return row


def measure(ids: np.ndarray, bands: np.ma.MaskedArray, has_outlines: bool) -> dict[int, Row]:
    """The columns of each object in a label image, by its id. `bands` are the `file_values` of the same pixels.

    A network that learned from dots draws a spot in each object, and not its outline. Such a spot has only means.
    """
    from skimage.measure import regionprops

    rows = {}
    for region in regionprops(ids):
        shape = _shape_columns(region) if has_outlines else {}
        rows[region.label] = shape | _brightness_columns(region, bands, with_sums=has_outlines)
    return rows
