"""From a file's numbers to [0, 1], by a run's scaling."""

import math
from functools import cached_property

import numpy as np
from tqdm import tqdm

from filtra_cli.config.datasets import DataSpec, Scaling
from filtra_cli.data.pixels.extents import extent_of
from filtra_cli.data.pixels.moments import moments_of, pooled
from filtra_cli.errors import InputError
from filtra_cli.io.images.raster import WHOLE, Box, ImageData
from filtra_cli.io.images.windows import read_window, strided

_LUMA = np.array([0.299, 0.587, 0.114], np.float32).reshape(3, 1, 1)


def _factor(image: ImageData, scaling: Scaling) -> float:
    """What brings an image's numbers to the units of the run. The image's notes tell of surprises."""
    top, extent, factor = scaling.high[0], extent_of(image), 1.0
    fits = extent.high.max() <= top and extent.top != 1
    if scaling.rule != "numbers" and extent.top not in (0, top) and (scaling.rule == "type" or not fits):
        factor = top / extent.top
        if scaling.rule != "type":
            image.notes.append("another bit depth than the training images, converted by the range of its type")
    elif extent.top == 255 and top == 65535:
        image.notes.append("8 bits, where the training images had more; the numbers are taken as they are")
    (low, high), (start, end) = extent.per_channel(len(scaling.low)), np.array([scaling.low, scaling.high])
    if ((low * factor < 2 * start - end) | (high * factor > 2 * end - start)).any():
        image.notes.append("values far outside those of the training images, which are clipped; check the units")
    return factor


def unit_fill(spec: DataSpec) -> np.ndarray:
    """What stands in for missing pixels and for padding, shaped (channel, 1, 1)."""
    if spec.scaling is None:
        return np.zeros((1, 1, 1), np.float32)
    low, high, fill = np.array([spec.scaling.low, spec.scaling.high, spec.scaling.fill])
    return ((fill - low) / (high - low)).astype(np.float32)[:, None, None]


class Scaled:
    """An image as float32 in [0, 1] with the network's channels, a window at a time."""

    def __init__(self, image: ImageData, spec: DataSpec, factor: float | None = None) -> None:
        given = len(image.values)
        if given != spec.channels and {given, spec.channels} != {1, 3}:
            raise InputError(f"{image.name} has {given} channel(s), but the network takes {spec.channels}.")
        self.image, self.spec, self.shape = image, spec, image.shape
        self.scaling = scaling = None if image.scaled else spec.scaling
        self.ordinary = scaling is not None and image.values.dtype == np.uint8 and scaling.shared == (0, 255)
        self.factor = 1.0 if scaling is None or self.ordinary else factor or _factor(image, scaling)

    @cached_property
    def _no_data_mask(self) -> np.ndarray | None:
        return self.image.no_data_mask()

    def no_data_mask(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray | None:
        """A window's pixels that are missing in every band, or `None` if none is."""
        return (
            None
            if self._no_data_mask is None or not self._no_data_mask[rows, cols].any()
            else self._no_data_mask[rows, cols]
        )

    @cached_property
    def moments(self) -> np.ndarray:
        """Each channel's mean and variance, shaped (2, channel), over the pixels that are not missing."""
        no_data_mask = None if self.spec.reading.pixels_only else self._no_data_mask
        strips = ((rows, self.window(rows)[None].astype(np.float64)) for rows in self.image.strips())
        if no_data_mask is None or no_data_mask.all():
            return pooled((strip.shape[2], moments_of(strip)) for _, strip in strips)
        known = (strip[:, :, ~no_data_mask[rows]] for rows, strip in strips)
        return pooled((strip.shape[2], moments_of(strip)) for strip in known if strip.size)

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        unit = self.image.values[:, rows, cols]
        if self.ordinary:
            unit = unit.astype(np.float32, order="C")
            unit /= np.float32(255)
        elif self.scaling is not None:
            low, high = np.array([self.scaling.low, self.scaling.high])[:, :, None, None]
            with np.errstate(over="ignore", invalid="ignore"):
                unit = (unit.astype(np.float64) * self.factor - low) / (high - low)
            unit = unit.clip(0, 1).astype(np.float32, order="C")
        if self.scaling is not None and (missing := self.image.missing(rows, cols)) is not None:
            unit = np.where(missing, unit_fill(self.spec), unit)
        if (len(unit), self.spec.channels) == (3, 1):
            return (unit * _LUMA).sum(0, keepdims=True)
        return unit if len(unit) == self.spec.channels else unit.repeat(3, 0)


class _Windowed(Scaled):
    """A large image, read from its file as it is asked for. `image` is only a sample."""

    def _part(self, box: Box) -> Scaled:
        large = self.image.sample_of
        assert large is not None
        return Scaled(read_window(large.path, large.choice, box), self.spec, self.factor)

    @cached_property
    def moments(self) -> np.ndarray:
        parts = map(self._part, tqdm(Box(0, 0, *self.shape).cells(1024), "reading", leave=False, disable=None))
        counted = (
            (part, 0 if part._no_data_mask is None or self.spec.reading.pixels_only else part._no_data_mask.sum())
            for part in parts
        )
        known = [(weight, part.moments) for part, gaps in counted if (weight := math.prod(part.shape) - gaps)]
        return pooled(known) if known else np.zeros((2, self.spec.channels))

    def no_data_mask(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray | None:
        return self._part(Box.of(rows, cols, self.shape)).no_data_mask()

    def window(self, rows: slice = WHOLE, cols: slice = WHOLE) -> np.ndarray:
        return strided(lambda box: self._part(box).window(), rows, cols, self.shape)


def scene_of(image: ImageData, spec: DataSpec) -> Scaled:
    return (_Windowed if image.sample_of else Scaled)(image, spec)
