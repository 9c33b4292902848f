"""From an open file to an image: choosing its plane and bands, and making it upright."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from filtra_cli.io.images import channel_names
from filtra_cli.io.images.alpha import apply_alpha, mask_out
from filtra_cli.io.images.axes import with_named_axes
from filtra_cli.io.images.box import WHOLE
from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.no_data import is_missing
from filtra_cli.io.images.raster import (
    Frame,
    ImageData,
    Index,
    Raster,
    ReadOptions,
    Unreadable,
    require_limits,
    swaps_axes,
)

_AXIS_ORDER = "PCYX"
_MAX_PREVIEW_FRACTION = 1 / 3  # of the image's pixels. A pyramid's second level has a quarter


def _require_one_image(raster: Raster, choice: ReadOptions) -> None:
    """Refuse to pass over further images of a file unasked, unless they are previews. `raster` has named axes."""
    is_settled = choice.plane or choice.indices or choice.first_plane_of_stack
    pixels = math.prod(raster.lengths("Y") + raster.lengths("X"))
    if not is_settled and max(raster.other_sizes, default=0) > _MAX_PREVIEW_FRACTION * pixels:
        raise Unreadable(
            f"holds {1 + len(raster.other_sizes):,} separate images. Save each as a file of its own, or take only the "
            "first with --plane 1"
        )


def arrange(raster: Raster, choice: ReadOptions, name: str) -> ImageData:
    """Decode the image that `choice` selects from an open file."""
    raster = with_named_axes(raster, choice)
    _require_one_image(raster, choice)
    plane = _plane_number(raster, choice)
    planes = _upright_and_cropped(_decode_planes(raster, choice, plane), raster, choice)
    masked_out = None
    if raster.read_no_data_mask is not None:
        masked_out = _upright_and_cropped(raster.read_no_data_mask(*_window_slices(choice)), raster, choice)

    palette = raster.palette
    no_data = raster.no_data
    if palette is not None and not choice.indices:
        if no_data is not None:
            masked_out = planes[0, 0] == no_data
        planes = _look_up_colours(planes, palette)
        if planes.shape[1] == 4:
            raster.alpha = 3
        palette = None
        no_data = None

    values = _project(planes, choice.plane, no_data)
    alpha_bands = []
    if raster.alpha is not None:
        bands_per_plane = planes.shape[1]
        alpha_bands = list(range(raster.alpha, len(values), bands_per_plane))
    names = channel_names.cleaned(raster.channel_names, len(values))
    choice = _with_bands_by_name(choice, names, alpha_bands, name)
    kept_bands = _kept_bands(len(values), alpha_bands, choice)
    kept_names = tuple(names[band] for band in kept_bands)
    image = ImageData(
        name,
        _select_bands(values, kept_bands),
        no_data=no_data,
        masked_out=masked_out,
        palette=palette,
        geometry=_plane_geometry(raster, plane),
        file_warnings=raster.warnings,
        lossy=raster.lossy,
        patient=raster.patient,
        channel_names=kept_names if all(kept_names) else (),
    )
    if choice.bands:
        data_bands = [band for band in range(len(values)) if band in kept_bands or band not in alpha_bands]
        image.all_bands = _select_bands(values, data_bands)
    is_8_bit_colour = values.dtype == np.uint8 and planes.shape[1] >= 3 and not choice.indices
    if no_data is not None and is_8_bit_colour and not choice.no_data_per_band:
        # One band alone reaches 0 or 255 in any shadow or saturated colour.
        colour_bands = _select_bands(values, _kept_bands(len(values), alpha_bands, ReadOptions()))
        mask_out(image, (colour_bands == no_data).all(0))
        image.no_data = None
    if alpha_bands and alpha_bands[0] not in kept_bands:
        apply_alpha(image, values[alpha_bands[0]], raster, choice)
    return image


def frames(raster: Raster, choice: ReadOptions, name: str, channels: int) -> Iterator[ImageData]:
    """Each plane of a stack, or only the chosen one, for a network with that many input channels."""
    stack = with_named_axes(raster, choice)
    _require_one_image(stack, choice)
    stack.warnings = list(raster.warnings)  # advice on --plane does not apply when every plane is read
    bands_are_guessed = "?" in raster.axes and not choice.bands
    if bands_are_guessed and channels == 1 and math.prod(stack.lengths("C")) not in (1, 3):
        stack.axes = stack.axes.replace("C", "P")
        stack.warnings.append("an unnamed third axis, which is read as frames, since the network takes one band")

    lengths = stack.lengths("P")
    if choice.plane or math.prod(lengths) == 1:
        yield arrange(raster, choice, name)
        return
    letters = stack.stack_axes.rjust(len(lengths), "?")
    stack_shape = tuple(length for length in lengths if length > 1)
    stack_axes = "".join(letter for letter, length in zip(letters, lengths, strict=True) if length > 1)
    for number in range(math.prod(stack_shape)):
        image = arrange(stack, replace(choice, plane=str(number + 1)), name)
        yield replace(image, frame=Frame(number, stack_shape, stack_axes))


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """Rotate and flip the last two axes as an EXIF orientation says. It returns a view."""
    if swaps_axes(orientation):
        values = values.swapaxes(-1, -2)
    if orientation in (3, 4, 7, 8):
        values = values[..., ::-1, :]
    if orientation in (2, 3, 6, 7):
        values = values[..., ::-1]
    return values


def _upright_and_cropped(values: np.ndarray, raster: Raster, choice: ReadOptions) -> np.ndarray:
    values = upright(values, raster.applied_orientation)
    if not choice.crop:
        return values
    # Cutting equally from both ends commutes with rotation, at the price of sometimes keeping one more pixel.
    height, width = values.shape[-2:]
    top = max(0, height - choice.crop) // 2
    left = max(0, width - choice.crop) // 2
    return values[..., top : height - top, left : width - left]


def _window_slices(choice: ReadOptions) -> tuple[slice, slice]:
    return choice.window.slices if choice.window else (WHOLE, WHOLE)


def _plane_number(raster: Raster, choice: ReadOptions) -> int | None:
    """The one plane to decode, from 0, or None if all are needed."""
    planes = math.prod(raster.lengths("P"))
    if planes <= 1:
        return 0
    if choice.plane is None:
        if not choice.first_plane_of_stack and not choice.indices:
            raise Unreadable(
                f"is a stack of {planes:,} planes. Choose with --plane: a number from 1, middle, max or mean, or all "
                "to make each plane a channel"
            )
        raster.warnings.append(
            "a stack of planes, of which the first is used; --plane N, middle, max, mean or all chooses"
        )
        return 0
    if choice.plane == "middle":
        return planes // 2
    if not choice.plane.isdecimal():
        return None
    if int(choice.plane) > planes:
        raise Unreadable(f"has {planes} planes, so no plane {choice.plane}")
    return int(choice.plane) - 1


def _index_of(raster: Raster, choice: ReadOptions, plane: int | None) -> Index:
    """The index into the stored axes that selects the window, and one plane or all."""
    rows, cols = _window_slices(choice)
    slices = {"Y": rows, "X": cols}
    index: list[int | slice] = [slices.get(axis, WHOLE) for axis in raster.axes]
    if plane is not None and "P" in raster.axes:
        positions = [position for position, axis in enumerate(raster.axes) if axis == "P"]
        coordinates = np.unravel_index(plane, raster.lengths("P"))
        for position, coordinate in zip(positions, coordinates, strict=True):
            index[position] = int(coordinate)
    return tuple(index)


def _plane_geometry(raster: Raster, plane: int | None) -> Geometry:
    if raster.geometry.nifti is None or not plane:
        return raster.geometry
    slice_number, *_ = np.unravel_index(plane, raster.lengths("P"))
    return replace(raster.geometry, nifti_slice=int(slice_number))


def _decode_planes(raster: Raster, choice: ReadOptions, plane: int | None) -> np.ndarray:
    """One plane, or all if `plane` is None, in native byte order, shaped (plane, band, y, x)."""
    planes, bands, height, width = (math.prod(raster.lengths(letter)) for letter in _AXIS_ORDER)
    if choice.window:
        height, width = choice.window.shape
    require_limits(bands, height * width, min(planes, 1))
    if plane is None:
        if choice.plane == "all":
            require_limits(bands * planes, height * width)
        require_limits(bands, height * width, planes)

    values = raster.decode(_index_of(raster, choice, plane))
    if values.dtype.kind not in "biuf":
        raise Unreadable(f"holds {values.dtype} values, not real numbers. Save each part as a band of its own")
    axes = raster.axes if plane is None else raster.axes.replace("P", "")
    order = sorted(range(len(axes)), key=lambda position: _AXIS_ORDER.index(axes[position]))
    values = values.transpose(order).reshape(-1, bands, height, width)
    if values.dtype == bool:
        true_value = 255 if raster.palette is None else 1
        return values * np.uint8(true_value)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _project(planes: np.ndarray, method: str | None, no_data: float | None) -> np.ndarray:
    """Reduce (plane, band, y, x) to (band, y, x) by "max" or "mean", or with "all" make every plane's bands bands."""
    if len(planes) == 1 or method == "all":
        return planes.reshape(-1, *planes.shape[2:])
    missing = is_missing(planes, no_data)
    if missing is None or not missing.any():
        return planes.max(0) if method == "max" else planes.mean(0)
    measured = np.where(missing, np.nan, planes)
    if method == "max":
        return np.fmax.reduce(measured, 0)
    with np.errstate(invalid="ignore"):  # a pixel that is missing in every plane becomes NaN
        return (np.nansum(measured, 0) / (~missing).sum(0)).astype(measured.dtype)


def _kept_bands(bands: int, alpha_bands: list[int], choice: ReadOptions) -> list[int]:
    """The bands to keep, from 0: those that were asked for, or else all but alpha."""
    if not choice.bands:
        return [band for band in range(bands) if band not in alpha_bands]
    if max(choice.bands) > bands:
        raise Unreadable(f"has {bands} band(s), so no band {max(choice.bands)}")
    return [band - 1 for band in choice.bands]


def _with_bands_by_name(choice: ReadOptions, names: list[str], alpha_bands: list[int], image_name: str) -> ReadOptions:
    """The options with `bands` set to those that have the wanted names, if that changes anything."""
    if not choice.channel_names or choice.indices or not any(names):
        return choice
    has_chosen_bands = max(choice.bands, default=0) <= len(names)
    by_position = _kept_bands(len(names), alpha_bands, choice if has_chosen_bands else ReadOptions())
    bands = channel_names.find_bands(choice.channel_names, names, by_position, image_name)
    if bands == by_position and has_chosen_bands:
        return choice
    return replace(choice, bands=tuple(band + 1 for band in bands))


def _select_bands(values: np.ndarray, bands: list[int]) -> np.ndarray:
    if bands == list(range(len(bands))):
        return values[: len(bands)]  # a view, where a list would copy
    return values[bands]


def _look_up_colours(planes: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """From (plane, band, y, x) with a band of indices, and perhaps one of alpha, to 8-bit RGB or RGBA."""
    colours = np.moveaxis(palette[planes[:, 0]], -1, 1)
    if planes.shape[1] == 1:
        return colours
    extra_bits = 8 * (planes.itemsize - 1)
    alpha = (planes[:, 1:] >> extra_bits).astype(np.uint8)
    return np.concatenate([colours, alpha], 1)
