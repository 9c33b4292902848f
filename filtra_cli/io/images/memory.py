"""An array that the caller passes from Python. It has no header, so its axes follow from the network's channels."""

import numpy as np

from filtra_cli.io.images.raster import Raster, ReadOptions, Unreadable

# From tifffile's axis letters to ours.
_AXES = {"Y": "Y", "X": "X", "C": "C", "S": "C", "Z": "P", "T": "P"}


def _has_alpha(values: np.ndarray, choice: ReadOptions, channels: int) -> bool:
    """Whether it looks like a decoded PNG with alpha, given to a network for grey or RGB images."""
    if choice.bands or channels not in (1, 3):
        return False
    return values.dtype in (np.uint8, np.uint16) and values.ndim == 3 and values.shape[2] in (2, 4)


def _can_be_bands(length: int, shape: tuple[int, ...], choice: ReadOptions, channels: int) -> bool:
    if choice.bands:
        return length == min(shape) and length >= max(choice.bands)
    return length == channels or {length, channels} == {1, 3}  # grey and RGB convert to each other


def _possible_axes(values: np.ndarray, choice: ReadOptions, channels: int) -> list[str]:
    """Each axis order in which the array would fit the network."""
    if values.ndim == 2:
        return ["YX"]
    if values.ndim != 3:
        return []
    shape = values.shape
    bands_last = _can_be_bands(shape[2], shape, choice, channels) or _has_alpha(values, choice, channels)
    bands_first = _can_be_bands(shape[0], shape, choice, channels)
    may_be_grey_stack = channels == 1 and not choice.bands and shape[0] > 1
    if choice.plane and not bands_last and (may_be_grey_stack or not bands_first):
        return ["ZYX"]
    orders = []
    if bands_last:
        orders.append("YXC")
    if bands_first:
        orders.append("CYX")
    if bands_first and may_be_grey_stack:
        orders.append("ZYX")
    return orders


def _infer_axes(values: np.ndarray, choice: ReadOptions, channels: int) -> str:
    orders = _possible_axes(values, choice, channels)
    if len(orders) == 1:
        return orders[0]
    problem = f"could be {' or '.join(orders)}" if orders else "does not fit"
    bands = "bands" if choice.bands else channels
    accepted = f"(height, width, {bands}) or ({bands}, height, width)"
    if channels in (1, 3):
        accepted += ", or (height, width)"
    raise Unreadable(
        f"is shaped {values.shape}, which {problem}. This network takes {accepted}. "
        'To name the axes, as of a stack, pass axes=, such as "YXC", "CYX" or "ZYX"'
    )


def raster_of(values: np.ndarray, axes: str | None, choice: ReadOptions, channels: int) -> Raster:
    """An array, which may be masked, as an open file. `axes` has tifffile's letter for each axis, if known."""
    letters = _infer_axes(values, choice, channels) if axes is None else axes.upper()
    has_image_axes = letters.count("Y") == 1 and letters.count("X") == 1
    if len(letters) != values.ndim or not set(letters) <= _AXES.keys() or not has_image_axes:
        raise Unreadable(f"is shaped {values.shape}, so axes= needs {values.ndim} of the letters YXCZT, with Y and X")

    unmasked = np.ma.getdata(values)
    raster = Raster("".join(_AXES[letter] for letter in letters), values.shape, lambda index: np.array(unmasked[index]))
    raster.stack_axes = "".join(letter for letter in letters if letter in "ZT")
    if raster.axes == "YXC" and _has_alpha(values, choice, channels):
        raster.alpha = values.shape[2] - 1
    if np.ma.is_masked(values):
        mask = np.moveaxis(np.ma.getmaskarray(values), (letters.index("Y"), letters.index("X")), (0, 1))
        other_axes = tuple(range(2, mask.ndim))
        raster.read_no_data_mask = lambda rows, cols: np.asarray(mask[rows, cols].all(other_axes))
    return raster
