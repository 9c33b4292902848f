"""Comparing a new image with the training images: adapting it to them, or saying why it can have no answer."""

import math
from dataclasses import dataclass
from typing import final

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.data.pixels.scaling import Scaled, scene_of
from filtra_cli.errors import InputError, NoAnswer
from filtra_cli.io.images import ImageData

MAX_SCALE = 16  # either way. It spans a microscope's objectives from 4x to 60x; beyond it, a file's size is suspect
_MAX_FIELD_RATIO = 1.75  # just under 2, the step from one objective or pyramid level to the next
_SAMPLE_SIDE = 256  # about how many rows and columns are looked at to judge an image's values

# A channel is far outside the training range if at least `fraction` of its pixels lie `widths` of that range beyond it.
_FAR_OUTSIDE = (
    {"fraction": 0.95, "widths": 0.1},  # nearly all of them, as with another offset
    {"fraction": 0.05, "widths": 1.0},  # the bright parts, as with another unit where the background is 0
)
_MAX_DIMMING = 100  # fractional values this many times below the dimmest training image are in another unit
_MAX_8_BIT_DIMMING = 16  # what a network that standardises each image is expected to make up for
_HOT_PIXEL_FRACTION = 1e-3  # up to which values beyond the run's scaling are outliers, and not another exposure


@final
@dataclass(frozen=True)
class Matcher:
    """Prepares new images for a network. Each method raises `NoAnswer` for one that is unlike the training images.

    Attributes:
        standardises: Whether the network standardises each image by itself, and so takes any exposure.
        any_range: Answer whatever an image's values are.
        scale: How many times as large things look as in training, or `None` to go by the declared pixel sizes.
    """

    spec: DataSpec
    standardises: bool = False
    any_range: bool = False
    scale: float | None = None

    def __post_init__(self) -> None:
        if self.scale is not None and not 1 / MAX_SCALE <= self.scale <= MAX_SCALE:
            raise InputError(f"--scale must be from {1 / MAX_SCALE} to {MAX_SCALE}, not {self.scale}.")

    def whole_image(self, image: ImageData) -> Scaled:
        """The image for a network that sees it whole, resized to one side."""
        scaled = self._with_checked_values(image)
        if self.scale is None:
            self._check_field_of_view(image)
        return scaled

    def scene(self, image: ImageData) -> Scaled:
        """The image for a network that has an answer for each pixel, with its `scale`."""
        scaled = self._with_checked_values(image)
        scaled.scale = self.scale or self._declared_scale(image)
        return scaled

    def _with_checked_values(self, image: ImageData) -> Scaled:
        if not self.spec.seen.low:  # the run did not record its values
            return scene_of(image, self.spec)
        scaled = scene_of(image, self.spec, warn=False)
        if self.standardises:
            scaled.factor = max(scaled.factor, 1.0)  # a brighter image need not have another bit depth
        bands = [band * scaled.factor for band in _sampled_bands(image)]
        if not self.any_range:
            self._check_unit(scaled)
            if not self.standardises:
                self._check_range(image.name, bands)
        if self.standardises:
            scaling = self.spec.scaling
            scaled.clips = _fraction_outside(bands, scaling.low, scaling.high, 0).max() <= _HOT_PIXEL_FRACTION
        else:
            scaled.warn_of_range()
        return scaled

    def _check_range(self, name: str, bands: list[np.ndarray]) -> None:
        seen = self.spec.seen
        lows, highs = _per_band(seen.low, seen.high, len(bands))
        for rule in _FAR_OUTSIDE:
            is_far = _fraction_outside(bands, seen.low, seen.high, rule["widths"]) >= rule["fraction"]
            is_far &= highs > lows  # a channel that was constant taught nothing
            if is_far.any():
                band = int(is_far.argmax())
                raise NoAnswer(
                    f"{name} has values far outside the training images': {bands[band].min():.6g} to "
                    f"{bands[band].max():.6g} in channel {band + 1}, against {lows[band]:.6g} to {highs[band]:.6g}. "
                    "Convert it to their units, or answer all the same with --any-range."
                )

    def _check_unit(self, scaled: Scaled) -> None:
        """Refuse an image that was divided down, to fractions or to 8 bits. A dark one in the run's units passes."""
        if scaled.is_8_bit:
            return
        extent = scaled.extent
        if not (extent.high > extent.low).any():
            return
        least_peak = self.spec.seen.least_peak
        peak = scaled.factor * max(extent.high.max(), -extent.low.min())
        allowed_dimming = _MAX_8_BIT_DIMMING if self.standardises else 1
        lost_bits = extent.white == 255 and least_peak > 255 * allowed_dimming
        became_fractions = not extent.integers and least_peak > peak * _MAX_DIMMING
        if lost_bits or became_fractions:
            raise NoAnswer(
                f"{scaled.image.name} has values far outside the training images': it reaches {peak:.6g}, and each of "
                f"those at least {least_peak:.6g}. Convert it to their units, or answer all the same with --any-range."
            )

    def _check_field_of_view(self, image: ImageData) -> None:
        pixel_size = image.geometry.measured_micrometres
        if pixel_size is None or self.spec.seen.fields_of_view is None:
            return
        least, most = self.spec.seen.fields_of_view
        field = pixel_size * max(image.shape)
        if not least / _MAX_FIELD_RATIO <= field <= most * _MAX_FIELD_RATIO:
            raise NoAnswer(
                f"{image.name} is {_length(field)} across, and the training images were {_length(least)} to "
                f"{_length(most)}. The network resizes each image whole, so things would have another size. "
                "Cut it as those were cut, or answer all the same with --scale 1."
            )

    def _declared_scale(self, image: ImageData) -> float:
        pixel_size = image.geometry.measured_micrometres
        scale = self.spec.seen.scale_of(pixel_size)
        if pixel_size is None or scale == 1:
            return 1.0
        sizes = f"pixels of {_length(pixel_size)}, where the training images had {_length(pixel_size * scale)}"
        if not 1 / MAX_SCALE <= scale <= MAX_SCALE:
            raise NoAnswer(
                f"{image.name} has {sizes}: more than {MAX_SCALE} times apart. Choose another --level; or, if the "
                "file is wrong, say with --scale how many times as large things look."
            )
        image.file_warnings.append(f"{sizes}, and the network sees it resampled to those; --scale 1 does not resample")
        return scale


def no_pixels(name: str) -> NoAnswer:
    return NoAnswer(f"Every pixel of {name} is missing: NaN, or a no-data value.")


def _sampled_bands(image: ImageData) -> list[np.ndarray]:
    """For each band, the values on a regular grid that are not missing."""
    _, height, width = image.values.shape
    rows = slice(None, None, math.ceil(height / _SAMPLE_SIDE))
    cols = slice(None, None, math.ceil(width / _SAMPLE_SIDE))
    values = image.values[:, rows, cols].astype(np.float64)
    missing = image.missing(rows, cols)
    if missing is None:
        return [band.ravel() for band in values]
    return [band[~band_missing] for band, band_missing in zip(values, missing, strict=True)]


def _per_band(low: tuple[float, ...], high: tuple[float, ...], bands: int) -> tuple[np.ndarray, np.ndarray]:
    """The network's ranges, one for each channel, for an image that may be grey in place of colour or the reverse."""
    if len(low) == bands:
        return np.array(low), np.array(high)
    return np.full(bands, min(low)), np.full(bands, max(high))


def _fraction_outside(
    bands: list[np.ndarray], low: tuple[float, ...], high: tuple[float, ...], widths: float
) -> np.ndarray:
    """For each band, the fraction of its values that lie more than so many widths beyond its range."""
    fractions = []
    for values, start, end in zip(bands, *_per_band(low, high, len(bands)), strict=True):
        margin = widths * (end - start)
        is_outside = (values < start - margin) | (values > end + margin)
        fractions.append(is_outside.sum() / max(1, len(values)))
    return np.array(fractions)


def _length(micrometres: float) -> str:
    """A length in the unit that suits it."""
    if micrometres >= 1e6:
        return f"{micrometres / 1e6:.4g} m"
    if micrometres >= 1e3:
        return f"{micrometres / 1e3:.4g} mm"
    return f"{micrometres:.4g} µm"
