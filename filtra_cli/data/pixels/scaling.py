"""From a file's values to [0, 1], by a run's scaling."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from tqdm import tqdm

from filtra_cli.config.datasets import DataSpec, Scaling
from filtra_cli.data.pixels.extents import Extent, combined, extent_of
from filtra_cli.data.pixels.moments import moments_of, pooled
from filtra_cli.errors import InputError
from filtra_cli.io.images.raster import WHOLE, Box, ImageData
from filtra_cli.io.images.windows import read_window, strided
from filtra_cli.symmetry.inputs import InputFields

_LUMA = np.array([0.299, 0.587, 0.114], np.float32).reshape(3, 1, 1)  # ITU-R BT.601, as Pillow converts to grey
_BLOCK_SIDE = 1024  # pixels of a large image that are held at once, along each axis


def _block_boxes(shape: tuple[int, ...]) -> Iterable[Box]:
    """The blocks of a large image, with a progress bar."""
    return tqdm(Box(0, 0, *shape).cells(_BLOCK_SIDE), "reading", leave=False, disable=None)


def _needs_conversion(extent: Extent, scaling: Scaling) -> bool:
    """Whether an image has another bit depth than the training images, and is to be converted to theirs."""
    run_white = scaling.high[0]
    if scaling.rule == "numbers" or extent.white in (0, run_white):
        return False
    could_be_in_run_units = extent.high.max() <= run_white and extent.white != 1
    return scaling.rule == "type" or not could_be_in_run_units


def _extent_for_conversion(image: ImageData, scaling: Scaling) -> Extent:
    """An image's extent. Where it decides the conversion, a large image is read in full: a sample may miss its data."""
    large = image.sample_of
    if large is None or scaling.rule == "numbers" or image.values.dtype == np.uint8:
        return extent_of(image)
    blocks = (read_window(large.path, large.choice, box) for box in _block_boxes(large.shape))
    return combined([extent_of(block) for block in blocks], image.values.dtype)


def _conversion_factor(extent: Extent, scaling: Scaling) -> float:
    """The factor that brings an image's values to the units of the run."""
    return scaling.high[0] / extent.white if _needs_conversion(extent, scaling) else 1.0


def _range_warnings(extent: Extent, scaling: Scaling, factor: float) -> list[str]:
    """What is amiss with an image's values. Each completes the sentence "NAME has ..."."""
    warnings: list[str] = []
    if (extent.low > extent.high).all():  # every value is missing
        return warnings
    if factor != 1 and scaling.rule != "type":
        warnings.append("another bit depth than the training images, converted by the range of its type")
    elif extent.white == 255 and scaling.high[0] == 65535:
        warnings.append("8 bits, where the training images had more; the numbers are taken as they are")

    low, high = extent.per_channel(len(scaling.low))
    run_low = np.array(scaling.low)
    run_high = np.array(scaling.high)
    run_width = run_high - run_low
    if (low * factor < run_low - run_width).any() or (high * factor > run_high + run_width).any():
        warnings.append("values far outside those of the training images, which are clipped; check the units")
    return warnings


def unit_fill(spec: DataSpec) -> np.ndarray:
    """The value in [0, 1] of missing pixels and of padding, shaped (channel, 1, 1)."""
    low, high, fill = np.array([spec.scaling.low, spec.scaling.high, spec.scaling.fill])
    return ((fill - low) / (high - low)).astype(np.float32)[:, None, None]


class Scaled:
    """An image as float32 in [0, 1] with the network's channels, a window at a time.

    Attributes:
        scaling: The run's, or `None` if the image is in [0, 1] already.
        is_8_bit: Whether both the image and the run's scaling are plain 8-bit.
        factor: What converts the image's values to the run's units. A part of an image is given that of the whole.
        clips: Whether values beyond the run's scaling are clipped. Otherwise they lie outside [0, 1].
        scale: How many times as large things look as in the training images. `tasks/tiles.py` resamples by it.
    """

    def __init__(self, image: ImageData, spec: DataSpec, factor: float | None = None, warn: bool = True) -> None:
        bands = len(image.values)
        is_grey_or_colour = {bands, spec.channels} == {1, 3} and not spec.inputs
        if bands != spec.channels and not is_grey_or_colour:
            raise InputError(f"{image.name} has {bands} channel(s), but the network takes {spec.channels}.")
        self.image = image
        self.spec = spec
        self.shape = image.shape
        self.scaling = None if image.scaled else spec.scaling
        self.is_8_bit = self.scaling is not None and self.scaling.shared == (0, 255) and image.values.dtype == np.uint8
        self.clips = True
        self.scale = 1.0
        self.factor = 1.0
        if self.scaling is not None and not self.is_8_bit:
            self.factor = factor or _conversion_factor(self.extent, self.scaling)
        if warn and factor is None:
            self.warn_of_range()

    @cached_property
    def extent(self) -> Extent:
        return _extent_for_conversion(self.image, self.spec.scaling)

    def warn_of_range(self) -> None:
        """Add to the image's warnings if it has another bit depth than the run, or values that are far outside."""
        if self.scaling is not None and not self.is_8_bit:
            self.image.file_warnings += _range_warnings(self.extent, self.scaling, self.factor)

    def is_all_missing(self) -> bool:
        return self._no_data_mask is not None and bool(self._no_data_mask.all())

    @cached_property
    def _no_data_mask(self) -> np.ndarray | None:
        return self.image.no_data_mask()

    @property
    def _left_out_of_moments(self) -> np.ndarray | None:
        return None if self.spec.reading.pixels_only else self._no_data_mask

    def no_data_mask(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray | None:
        """A window's pixels that are missing in every band, or `None` if none is."""
        if self._no_data_mask is None:
            return None
        window = self._no_data_mask[rows, cols]
        return window if window.any() else None

    @cached_property
    def moments(self) -> np.ndarray:
        """Each channel's mean and variance, shaped (2, channel), over the pixels that are not missing."""
        return pooled(self._strip_moments())

    def _strip_moments(self) -> Iterator[tuple[int, np.ndarray]]:
        left_out = self._left_out_of_moments
        if left_out is not None and left_out.all():  # the moments are then those of the fill
            left_out = None
        for rows in self.image.strips():
            strip = self.window(rows)[None].astype(np.float64)
            if left_out is not None:
                strip = strip[:, :, ~left_out[rows]]
            if strip.size:
                yield strip.shape[2], moments_of(strip)

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        """Float32 in [0, 1], shaped (channel, y, x). Grey and colour are converted to each other as needed."""
        unit = self._bands_as_unit(rows, cols)
        if len(unit) == self.spec.channels:
            return unit
        if self.spec.channels == 1:
            return (unit * _LUMA).sum(0, keepdims=True)
        return unit.repeat(3, 0)

    def _bands_as_unit(self, rows: slice, cols: slice) -> np.ndarray:
        values = self.image.values[:, rows, cols]
        if self.scaling is None:
            return values
        if self.is_8_bit:
            unit = values.astype(np.float32, order="C")
            unit /= np.float32(255)
        else:
            low, high = np.array([self.scaling.low, self.scaling.high])[:, :, None, None]
            with np.errstate(over="ignore", invalid="ignore"):
                unit = (values.astype(np.float64) * self.factor - low) / (high - low)
        missing = self.image.missing(rows, cols)
        if missing is not None:
            unit = np.where(missing, unit_fill(self.spec), unit)
        if self.clips and not self.is_8_bit:
            if self.spec.inputs:
                unit = InputFields(self.spec.inputs, self.spec.channels).shorten(unit)
            unit = unit.clip(0, 1)
        return unit.astype(np.float32, order="C", copy=False)


class _Windowed(Scaled):
    """A large image, read from its file a window at a time. `image` is only a sample of it."""

    def _read(self, box: Box) -> Scaled:
        large = self.image.sample_of
        assert large is not None
        part = Scaled(read_window(large.path, large.choice, box), self.spec, self.factor)
        part.clips = self.clips
        return part

    def is_all_missing(self) -> bool:
        if not super().is_all_missing():  # the sample settles most images
            return False
        return all(self._read(box).is_all_missing() for box in _block_boxes(self.shape))

    @cached_property
    def moments(self) -> np.ndarray:
        weighted_moments = []
        for box in _block_boxes(self.shape):
            block = self._read(box)
            pixels = math.prod(block.shape)
            if block._left_out_of_moments is not None:
                pixels -= block._left_out_of_moments.sum()
            if pixels:
                weighted_moments.append((pixels, block.moments))
        return pooled(weighted_moments) if weighted_moments else np.zeros((2, self.spec.channels))

    def no_data_mask(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray | None:
        return self._read(Box.of(rows, cols, self.shape)).no_data_mask()

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return strided(lambda box: self._read(box).window(), rows, cols, self.shape)


def scene_of(image: ImageData, spec: DataSpec, warn: bool = True) -> Scaled:
    """The whole image, scaled. If `image` is a sample of a large file, its windows come from that file."""
    scaled_type = _Windowed if image.sample_of else Scaled
    return scaled_type(image, spec, warn=warn)
