"""Recording what the training images were like, as a `SeenImages`. `matching.py` compares new images with it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import final

import numpy as np

from filtra_cli.config.datasets import DataSpec, SeenImages
from filtra_cli.data.pixels.extents import Extent
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData
from filtra_cli.io.images.channel_names import folded
from filtra_cli.symmetry.inputs import InputFields

_PIXEL_SIZE_QUANTILES = (0.1, 0.5, 0.9)  # a size that fewer than a tenth of the images have is hardly learned


@final
class ChannelOrder:
    """Follows the channel names of a data set's images. The first image that names its channels sets their order."""

    def __init__(self) -> None:
        self._first: tuple[str, tuple[str, ...]] | None = None  # that image's name, and its channels'
        self._other_names: str | None = None  # an image whose channels are not the same ones
        self._other_order: str | None = None  # an image that has one of those channels in another place

    def aligned(self, image: ImageData) -> ImageData:
        """The image with its bands in the common order. It is an error if no order suits all images."""
        keys = folded(image.channel_names)
        if not keys or len(set(keys)) < len(keys):
            return image
        if self._first is None:
            self._first = (image.name, image.channel_names)
        first_image, first_names = self._first
        first_keys = folded(first_names)
        if keys == first_keys:
            return image

        description = f"{image.name} has {', '.join(image.channel_names)}"
        same_channels = set(keys) == set(first_keys)
        if not same_channels:
            self._other_names = description
        if any(key in first_keys and first_keys.index(key) != band for band, key in enumerate(keys)):
            self._other_order = description
        if self._other_names and self._other_order:
            others = " and ".join(dict.fromkeys([self._other_order, self._other_names]))
            raise InputError(
                f"The images' channels differ: {first_image} has {', '.join(first_names)}, but {others}. "
                "Choose bands that mean the same in all with --bands, or save the images with the same channels."
            )
        if not same_channels:
            return image
        order = [keys.index(key) for key in first_keys]
        return replace(image, values=image.values[order], channel_names=first_names)

    def names(self, channels: int) -> tuple[str, ...]:
        """The names of a network's channels, or none unless all images that name theirs agree."""
        if self._first is None or self._other_names:
            return ()
        _, names = self._first
        return names if len(names) == channels else ()


def with_sizes(seen: SeenImages, pixel_sizes: np.ndarray, longer_sides: np.ndarray) -> SeenImages:
    """Add the images' physical sizes, if at least half declare one. `pixel_sizes` are in µm, or NaN."""
    is_declared = ~np.isnan(pixel_sizes)
    if not is_declared.any() or is_declared.mean() < 0.5:
        return seen
    declared = pixel_sizes[is_declared]
    finest, usual, coarsest = np.quantile(declared, _PIXEL_SIZE_QUANTILES, method="nearest").tolist()
    fields = declared * longer_sides[is_declared]
    field_range = (float(fields.min()), float(fields.max()))
    return replace(seen, pixel_sizes=(finest, usual, coarsest), fields_of_view=field_range)


def with_values(seen: SeenImages, extents: Iterable[Extent], spec: DataSpec) -> SeenImages:
    """Add the range of the images' values, in the run's units and without the outliers that its scaling clips."""
    scaling = spec.scaling
    channels = spec.channels
    low = np.full(channels, np.inf)
    high = np.full(channels, -np.inf)
    least_peak = np.inf
    for extent in extents:
        image_low, image_high = extent.per_channel(channels)
        if scaling.rule == "type" and extent.white:
            image_low = image_low * scaling.high[0] / extent.white
            image_high = image_high * scaling.high[0] / extent.white
        low = np.minimum(low, image_low)
        high = np.maximum(high, image_high)
        if (image_high > image_low).any():
            least_peak = min(least_peak, max(image_high.max(), -image_low.min()))
    signed = InputFields(spec.inputs, channels).signed  # rotating an image takes these through their whole range
    low[signed] = -np.inf
    high[signed] = np.inf
    low, high = np.clip([low, high], scaling.low, scaling.high).tolist()
    least_peak = float(least_peak) if np.isfinite(least_peak) else 0.0
    return replace(seen, low=tuple(low), high=tuple(high), least_peak=least_peak)
