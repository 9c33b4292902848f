"""The range of values that images hold, and the scaling to [0, 1] that follows from it, whatever their file type."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from filtra_cli.config.datasets import Scaling, eight_bit
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData

_SAMPLE_SIZE = 1000  # images whose extents give the median extent; it bounds the memory
_OUTLIER_WIDTHS = 100  # a value this many median widths outside the median extent is an outlier, such as a hot pixel
_MAX_WIDTH_RATIO = 100  # channels have one range only if each spans at least a hundredth of it


class Extent(NamedTuple):
    """What values an image holds.

    Attributes:
        low: Each band's least value that is not missing, or +∞ if all are missing.
        high: Each band's greatest such value, or -∞.
        integers: Whether all values are whole numbers.
        white: The value of white in an ordinary image of this type and content: 255, 65535 or 1. Otherwise 0.
        has_missing: Whether any value is NaN or a no-data value.
    """

    low: np.ndarray
    high: np.ndarray
    integers: bool
    white: int
    has_missing: bool

    def per_channel(self, channels: int) -> tuple[np.ndarray, np.ndarray]:
        """`low` and `high` once the image is converted between grey and colour to have so many channels."""
        if len(self.low) == channels:
            return self.low, self.high
        return np.full(channels, self.low.min()), np.full(channels, self.high.max())


def _white(dtype: np.dtype, low: np.ndarray, high: np.ndarray) -> int:
    if dtype == np.uint8:
        return 255
    if dtype == np.uint16:
        return 65535
    if dtype.kind == "f" and low.min() >= 0 and high.max() <= 1:
        return 1
    return 0


def extent_of(image: ImageData) -> Extent:
    """Measure an image a strip at a time, so that a huge one is never copied."""
    dtype = image.values.dtype
    if dtype == np.uint8 and image.missing() is None:  # a fast path for the common case
        low = image.values.min((1, 2)).astype(float)
        high = image.values.max((1, 2)).astype(float)
        return Extent(low, high, integers=True, white=255, has_missing=False)

    bands = len(image.values)
    low = np.full(bands, np.inf)
    high = np.full(bands, -np.inf)
    integers = True
    has_missing = False
    for rows in image.strips():
        values = np.ascontiguousarray(image.values[:, rows]).reshape(bands, -1)
        missing = image.missing(rows)
        if missing is None:
            low = np.fmin(low, values.min(1))
            high = np.fmax(high, values.max(1))
        else:
            has_missing = True
            values = np.where(missing.reshape(bands, -1), np.nan, values.astype(np.float64))
            low = np.fmin(low, np.fmin.reduce(values, 1))
            high = np.fmax(high, np.fmax.reduce(values, 1))
        if integers and dtype.kind == "f":
            integers = not (np.abs(values - np.rint(values)) > 0).any()  # NaN compares as false
    return Extent(low, high, integers, _white(dtype, low, high), has_missing)


def combined(extents: Sequence[Extent], dtype: np.dtype) -> Extent:
    """The extent of an image of that number type, from the extents of its parts."""
    low = np.min([extent.low for extent in extents], 0)
    high = np.max([extent.high for extent in extents], 0)
    integers = all(extent.integers for extent in extents)
    has_missing = any(extent.has_missing for extent in extents)
    return Extent(low, high, integers, _white(dtype, low, high), has_missing)


def _without_outliers(low: np.ndarray, high: np.ndarray, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's range, clipped to fences around the median extent of a sample shaped (image, 2, channel)."""
    bounds = np.stack([low, high])
    for channel, (lows, highs) in enumerate(sample.transpose(2, 1, 0)):
        has_values = lows <= highs
        if not has_values.any():
            continue
        median_low = np.median(lows[has_values])
        median_high = np.median(highs[has_values])
        margin = _OUTLIER_WIDTHS * (median_high - median_low)
        if margin:
            bounds[:, channel] = bounds[:, channel].clip(median_low - margin, median_high + margin)
    return bounds[0], bounds[1]


def _min_max_scaling(low: np.ndarray, high: np.ndarray) -> Scaling:
    """One range for all channels, a conventional one if possible; or else a range for each."""
    channels = len(low)
    fill = tuple(low.tolist())
    narrowest = (high - low)[high > low].min(initial=np.inf)
    for start, end in ((0.0, 1.0), (0.0, 255.0), (float(low.min()), float(high.max()))):
        holds_all = start <= low.min() and high.max() <= end
        if holds_all and 0 < end - start <= _MAX_WIDTH_RATIO * narrowest:
            rule = "pictures" if (start, end) == (0, 1) else "numbers"
            return Scaling((start,) * channels, (end,) * channels, fill, rule)
    high_if_constant = low + np.maximum(1, np.abs(low))
    return Scaling(fill, tuple(np.where(high > low, high, high_if_constant).tolist()), fill)


def choose_scaling(extents: Iterable[Extent], count: int, channels: int) -> tuple[Scaling, list[str]]:
    """The scaling for `count` training images, and warnings about it. docs/files.md has the rules."""
    low = np.full(channels, np.inf)
    high = np.full(channels, -np.inf)
    integers = True
    all_have_a_white = True  # by their type, or by lying within 0 to 255
    whites: set[int] = set()
    sample = []
    sample_step = math.ceil(count / _SAMPLE_SIZE)
    for number, extent in enumerate(extents):
        image_low, image_high = extent.per_channel(channels)
        low = np.minimum(low, image_low)
        high = np.maximum(high, image_high)
        integers = integers and extent.integers
        whites.add(extent.white)
        if not extent.white and (image_low.min() < 0 or image_high.max() > 255):
            all_have_a_white = False
        if number % sample_step == 0:
            sample.append((image_low, image_high))

    has_values = low <= high
    if not has_values.any():
        raise InputError("Every value of the training images is missing: NaN, or a no-data value.")
    warnings = [f"Channel {channel + 1} has only missing values." for channel in np.flatnonzero(~has_values)]
    low = np.where(has_values, low, low.min())
    high = np.where(has_values, high, high.max())

    has_8_bit = 255 in whites
    has_other_depth = high.max() > 255 or (1 in whites and not integers)
    if has_8_bit and has_other_depth and all_have_a_white:
        warnings.append(
            "8-bit images are mixed with 16-bit or floating-point ones; each is scaled by its type's range."
        )
        return eight_bit(channels, "type"), warnings

    unsigned = integers and low.min() >= 0
    if unsigned and high.max() <= 255:
        rule = "pictures" if has_8_bit and high.max() > 1 else "numbers"
        return eight_bit(channels, rule), warnings
    if unsigned and high.max() <= 65535:
        return Scaling((0.0,) * channels, (65535.0,) * channels, tuple(low.tolist())), warnings

    bounds = _without_outliers(low, high, np.array(sample))
    if not np.array_equal(bounds, (low, high)):
        warnings.append(
            f"Some values lie over {_OUTLIER_WIDTHS} times further out than most images' do. They are clipped."
        )
    return _min_max_scaling(*bounds), warnings
