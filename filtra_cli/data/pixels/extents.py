"""What numbers images hold, and the scaling that follows from them, whatever their container."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from filtra_cli.config.datasets import Scaling, eight_bit
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData

_SAMPLE = 1000  # images whose extents say what is typical
_OUTLIER = 100  # typical spans beyond the typical extent


class Extent(NamedTuple):
    """Each band's least and greatest value that is not missing; with none, they are +∞ and -∞.

    `top` is what stands for white in an ordinary image of this type and content: 255, 65535 or 1; or else 0.
    """

    low: np.ndarray
    high: np.ndarray
    whole: bool
    top: int
    gaps: bool

    def per_channel(self, channels: int) -> tuple[np.ndarray, np.ndarray]:
        """The ends once grey has become colour, or colour grey."""
        if len(self.low) == channels:
            return self.low, self.high
        return np.full(channels, self.low.min()), np.full(channels, self.high.max())


def extent_of(image: ImageData) -> Extent:
    if image.values.dtype == np.uint8 and image.missing() is None:  # the common case, sooner
        return Extent(image.values.min((1, 2)).astype(float), image.values.max((1, 2)).astype(float), True, 255, False)
    dtype, whole, gaps = image.values.dtype, True, False
    low, high = np.full(len(image.values), np.inf), np.full(len(image.values), -np.inf)
    for rows in image.strips():
        values, missing = np.ascontiguousarray(image.values[:, rows]), image.missing(rows)
        if missing is not None:
            values, gaps = np.where(missing, np.nan, values.astype(np.float64)), True
        flat = values.reshape(len(values), -1)
        least, most = (np.fmin.reduce, np.fmax.reduce) if missing is not None else (np.min, np.max)
        low, high = np.fmin(low, least(flat, 1)), np.fmax(high, most(flat, 1))
        whole = whole and (dtype.kind != "f" or not (np.abs(values - np.rint(values)) > 0).any())
    unit = dtype.kind == "f" and low.min() >= 0 and high.max() <= 1
    return Extent(low, high, whole, 255 if dtype == np.uint8 else 65535 if dtype == np.uint16 else int(unit), gaps)


def _fenced(low: np.ndarray, high: np.ndarray, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The extent without what lies far outside that of most images, as a hot pixel does."""
    fenced = np.stack([low, high])
    for channel, (lows, highs) in enumerate(sample.transpose(2, 1, 0)):
        if (known := lows <= highs).any():
            first, last = np.median(lows[known]), np.median(highs[known])
            if receptive_radius := _OUTLIER * (last - first):
                fenced[:, channel] = fenced[:, channel].clip(first - receptive_radius, last + receptive_radius)
    return fenced[0], fenced[1]


def _spanning(low: np.ndarray, high: np.ndarray) -> Scaling:
    """Channels share a span, a conventional one if they can, where that leaves each of them a hundredth of it."""
    narrowest, fill = (high - low)[high > low].min(initial=np.inf), tuple(low.tolist())
    for first, last in ((0.0, 1.0), (0.0, 255.0), (float(low.min()), float(high.max()))):
        if first <= low.min() <= high.max() <= last and 0 < last - first <= 100 * narrowest:
            rule = "pictures" if (first, last) == (0, 1) else "numbers"
            return Scaling((first,) * len(low), (last,) * len(low), fill, rule)
    return Scaling(fill, tuple(np.where(high > low, high, low + np.maximum(1, np.abs(low))).tolist()), fill)


def choose_scaling(extents: Iterable[Extent], count: int, channels: int) -> tuple[Scaling, list[str]]:
    """The scaling for `count` training images, with what the user should know of it. docs/files.md has the rules."""
    low, high = np.full(channels, np.inf), np.full(channels, -np.inf)
    whole, tops, ordinary, sample = True, set[int](), True, []
    for number, extent in enumerate(extents):
        ends = extent.per_channel(channels)
        low, high, whole = np.minimum(low, ends[0]), np.maximum(high, ends[1]), whole and extent.whole
        tops.add(extent.top)
        ordinary = ordinary and (extent.top > 0 or (ends[0].min() >= 0 and ends[1].max() <= 255))
        if number % -(-count // _SAMPLE) == 0:
            sample.append(ends)
    if not (known := low <= high).any():
        raise InputError("Every value of the training images is missing: NaN, or a no-data value.")
    warnings = [f"Channel {channel + 1} has only missing values." for channel in np.flatnonzero(~known)]
    low, high = np.where(known, low, low.min()), np.where(known, high, high.max())
    if 255 in tops and ordinary and (high.max() > 255 or (1 in tops and not whole)):
        mixed = "8-bit images are mixed with 16-bit or floating-point ones; each is scaled by its type's range."
        return eight_bit(channels, "type"), [*warnings, mixed]
    if whole and low.min() >= 0 and high.max() <= 255:
        return eight_bit(channels, "pictures" if 255 in tops and high.max() > 1 else "numbers"), warnings
    if whole and low.min() >= 0 and high.max() <= 65535:
        return Scaling((0.0,) * channels, (65535.0,) * channels, tuple(low.tolist())), warnings
    fenced = _fenced(low, high, np.array(sample))
    if not np.array_equal(fenced, (low, high)):
        warnings.append(f"Some values lie over {_OUTLIER} times further out than most images' do. They are clipped.")
    return _spanning(*fenced), warnings
