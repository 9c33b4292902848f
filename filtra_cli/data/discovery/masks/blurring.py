"""Recovering the classes of masks whose values a JPEG or a resize has blurred."""

from collections.abc import Iterable

import numpy as np

from filtra_cli.config.datasets import MaskCoding
from filtra_cli.data.discovery.mask_counts import NOISE, Counted
from filtra_cli.data.discovery.masks.value_set import NO_VALUE, ValueSet
from filtra_cli.errors import InputError
from filtra_cli.io.masks.values import points

_MAX_LEVELS = 32  # more cannot be told apart through the noise
_MIN_LEVEL_PIXELS = 9  # a calm area is at least a pixel and its neighbours
_MIN_LEVEL_FRACTION = 2e-4  # of the calm pixels, so that stray ones in a large data set make no level
_EDGE_FRACTION = 0.75  # of the pixels of other values, which must lie at edges
_MANY_BLENDS = 8  # so many values at edges are hardly classes, and need less proof
_BETWEEN_FRACTION_OF_MANY = 0.3  # of those pixels, which must lie between a lower and a higher value
_BETWEEN_FRACTION_OF_FEW = 0.8
_DARK = range(32)
_BRIGHT = range(224, 256)
_MIN_SOFT_GREYS = 17  # more than a set of classes is likely to have
_MAX_SOFT_FRACTION = 0.15  # of the black and white pixels, which the greys in between may come to
_RIM_FRACTION = 0.4  # of a value's edge pixels, which lie between a lower and a higher value


def _distances(values: Iterable[int], reference: int, space: str) -> np.ndarray:
    """The greatest difference in any component."""
    return np.abs(points(np.array(list(values)), space) - points(np.array(reference), space)).max(1)


def _calm_levels(values: ValueSet) -> list[int]:
    """The peaks of the histogram of calm pixels, by greedy non-maximum suppression."""
    calm = values.counts("calm")
    candidates = list(calm)
    counts = np.array(list(calm.values()), np.int64)
    min_pixels = max(_MIN_LEVEL_PIXELS, _MIN_LEVEL_FRACTION * calm.total())
    levels: list[int] = []
    while counts.any() and len(levels) <= _MAX_LEVELS:
        peak = candidates[counts.argmax()]
        is_near = _distances(candidates, peak, values.space) <= 2 * NOISE
        if counts[is_near].sum() >= min_pixels:
            levels.append(peak)
        counts[is_near] = 0
    return levels


def _blurred_levels(values: ValueSet) -> list[int]:
    """The values of calm areas, if there are others and those are only noise or lie along edges."""
    levels = _calm_levels(values)
    others = values.kept - set(levels)
    if not others or not 1 < len(levels) <= _MAX_LEVELS:
        return []

    def count_others(counted: Counted) -> int:
        counts = values.counts(counted)
        return sum(counts[value] for value in others)

    total = count_others("all")
    between_fraction = _BETWEEN_FRACTION_OF_MANY if len(others) >= _MANY_BLENDS else _BETWEEN_FRACTION_OF_FEW
    are_blends = count_others("edge") > _EDGE_FRACTION * total and count_others("between") > between_fraction * total
    return levels if are_blends or values.tally.lossy else []


def _is_soft_black_and_white(values: ValueSet) -> bool:
    if values.space != "grey" or values.background != 0:
        return False
    dark = sum(values.pixels[value] for value in _DARK)
    bright = sum(values.pixels[value] for value in _BRIGHT)
    greys = values.pixels.total() - dark - bright
    has_many_greys = len(values.drawn) >= _MIN_SOFT_GREYS and max(values.drawn) in _BRIGHT
    return has_many_greys and greys < 2 * bright and greys < _MAX_SOFT_FRACTION * (dark + bright)


def blurred_coding(values: ValueSet) -> MaskCoding | None:
    """The coding of blurred masks, or None if their values are exact."""
    if values.space == "index" or max(values.drawn) > values.white:
        return None
    levels = _blurred_levels(values)
    if len(levels) < 3 and _is_soft_black_and_white(values):
        values.warnings.append("The masks have soft edges, as from JPEG or resizing. Above 127 is foreground.")
        return values.coding("bright", (0, 255))
    if levels:
        values.warnings.append(
            f"The masks are blurred, as by JPEG or resizing. Each pixel gets the nearest of {len(levels)} values."
        )
        if values.background != NO_VALUE:
            is_background = _distances(levels, values.background, values.space) <= NOISE
            levels = np.where(is_background, values.background, levels).tolist()
        return values.coding("nearest", levels)
    if values.tally.lossy and len(values.pixels) > 2:
        raise InputError(
            f"The masks in {values.config.path} were saved as JPEG, which has mixed up their values. "
            "Save them again from the originals, as PNG or TIFF."
        )
    return None


def rim_warnings(values: ValueSet) -> list[str]:
    """A class that forms thin rims may come from interpolation. Membranes and outlines look the same, so it trains."""
    if values.space != "grey":
        return []
    between = values.counts("between")
    edges = values.counts("edge")
    rims = [value for value in values.drawn if between[value] > _RIM_FRACTION * edges[value]]
    if not rims:
        return []
    return [
        f"The mask value {min(rims)} often lies as a thin rim between a lower and a higher one. If the masks "
        "were resized with interpolation, that rim is false: resize them again with the nearest neighbour."
    ]
