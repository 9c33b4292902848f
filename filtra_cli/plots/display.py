"""Making any image visible, however dark it is and however many channels it has."""

from collections.abc import Sequence

import numpy as np

from filtra_cli.config.datasets import DataSpec

_SAMPLE_SIDE = 128  # pixels along a side that are enough to estimate the percentiles
_PERCENTILES = (0.5, 75, 99.7)  # of black, the background and white; the ends leave out dead and hot pixels
_DARK_IMAGE = 0.5  # an 8-bit image whose white level is at most this is stretched too
_DARK_BACKGROUND = 0.1  # of the span: below it, the image is a few bright sources on a dark field
_MIN_BACKGROUND = 1e-3  # the asinh stretch divides by the background
_GAMMA = 0.7  # brightens the mid-tones of all other images


def _sample_pixels(image: np.ndarray, channels: int) -> np.ndarray:
    """Evenly spaced pixels, shaped (channel, pixel)."""
    step = max(1, max(image.shape[1:]) // _SAMPLE_SIDE)
    return image[:, ::step, ::step].reshape(channels, -1)


class Display:
    """A contrast stretch for each channel. It is the same for all the images given, so that they can be compared.

    Images are shaped (channel, y, x), in the network's units of 0 to 1. Ordinary 8-bit images are shown as they
    are, unless `always` is set. Beyond three channels, each colour is the mean of a third of them. Where a few
    sources are far brighter than the background, the stretch is an asinh, which keeps faint ones in sight.
    """

    def __init__(self, images: Sequence[np.ndarray], spec: DataSpec, always: bool = False) -> None:
        pixels = np.hstack([_sample_pixels(image, spec.channels) for image in images])
        low, background, high = np.percentile(pixels, _PERCENTILES, axis=1)
        high = np.where(high > low, high, pixels.max(1))

        is_8_bit = spec.reading.scale_by_file_type or spec.scaling.shared == (0, 255)
        is_ordinary = is_8_bit and spec.channels in (1, 3) and high.max() > _DARK_IMAGE
        self.stretched = always or not is_ordinary
        self.low = low[:, None, None]
        self.span = np.where(high > low, high - low, 1)[:, None, None]
        self.background = np.clip((background - low)[:, None, None] / self.span, _MIN_BACKGROUND, 1)

        # The channels that make up each colour, red first.
        self.colour_channels = np.array_split(np.arange(spec.channels), min(3, spec.channels))
        if spec.channels > 3:
            self.colour_channels.reverse()  # multispectral bands are listed from blue upwards

    def bands(self, image: np.ndarray) -> np.ndarray:
        """Every channel stretched to 0..1, shaped (channel, y, x)."""
        if not self.stretched:
            return image.clip(0, 1)
        linear = ((image - self.low) / self.span).clip(0, 1)
        asinh = np.arcsinh(linear / self.background) / np.arcsinh(1 / self.background)
        return np.where(self.background < _DARK_BACKGROUND, asinh, linear**_GAMMA)

    def rgb(self, image: np.ndarray) -> np.ndarray:
        """Colours from 0 to 1, shaped (y, x, 3). One channel is grey, and two are magenta and green."""
        bands = self.bands(image)
        planes = [bands[channels].mean(0) for channels in self.colour_channels]
        return np.stack([planes[colour % len(planes)] for colour in range(3)], -1)

    def caption(self) -> str:
        """What was done to the images, for a plot's title; empty if nothing was."""
        if len(self.low) in (1, 3):
            return "contrast stretched" if self.stretched else ""
        colours = ["magenta", "green"] if len(self.colour_channels) == 2 else ["red", "green", "blue"]
        parts = []
        for channels, colour in zip(self.colour_channels, colours, strict=True):
            numbers = f"{channels[0] + 1}–{channels[-1] + 1}" if len(channels) > 1 else f"{channels[0] + 1}"
            parts.append(f"{numbers} {colour}")
        return "contrast stretched; channels " + ", ".join(parts)
