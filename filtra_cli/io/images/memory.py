"""An array that the caller has read already. It has no header, so the network's channels have to tell its axes."""

import numpy as np

from filtra_cli.io.images.raster import Choice, Raster, Unreadable

_LETTERS = {"Y": "Y", "X": "X", "C": "C", "S": "C", "Z": "P", "T": "P"}


def _has_alpha(values: np.ndarray, choice: Choice, channels: int) -> bool:
    """As in a PNG."""
    ordinary = values.dtype in (np.uint8, np.uint16) and channels in (1, 3) and not choice.bands
    return ordinary and values.ndim == 3 and values.shape[2] in (2, 4)


def _fitting_axes(values: np.ndarray, choice: Choice, channels: int) -> list[str]:
    def fits(count: int) -> bool:
        if choice.bands:
            return max(choice.bands) <= count == min(values.shape)
        return count == channels or {count, channels} == {1, 3}

    if values.ndim != 3:
        return ["YX"] * (values.ndim == 2)
    last, first = fits(values.shape[2]) or _has_alpha(values, choice, channels), fits(values.shape[0])
    grey = channels == 1 and not choice.bands and values.shape[0] > 1  # then three of them may be planes or colours
    if choice.plane and not last and (grey or not first):
        return ["ZYX"]
    return ["YXC"] * last + ["CYX"] * first + ["ZYX"] * (first and grey)


def raster_of(values: np.ndarray, axes: str | None, choice: Choice, channels: int) -> Raster:
    """`axes` has a letter for each axis, as tifffile names them."""
    found = _fitting_axes(values, choice, channels) if axes is None else [axes.upper()]
    if len(found) != 1:
        count = "bands" if choice.bands else channels
        raise Unreadable(
            f"is shaped {values.shape}, which {'could be ' + ' or '.join(found) if found else 'does not fit'}. This "
            f"network takes (height, width, {count}) or ({count}, height, width)"
            f"{', or (height, width)' * (channels in (1, 3))}. To name the axes, as of a stack, pass axes=, "
            'such as "YXC", "CYX" or "ZYX"'
        )
    (names,) = found
    if len(names) != values.ndim or {*names} - {*_LETTERS} or not names.count("Y") == names.count("X") == 1:
        raise Unreadable(f"is shaped {values.shape}, so axes= needs {values.ndim} of the letters YXCZT, with Y and X")
    numbers, stack = np.ma.getdata(values), "".join(name for name in names if name in "ZT")
    raster = Raster(
        "".join(map(_LETTERS.__getitem__, names)), values.shape, lambda index: np.array(numbers[index]), stack=stack
    )
    if raster.axes == "YXC" and _has_alpha(values, choice, channels):
        raster.alpha = values.shape[2] - 1
    if np.ma.is_masked(values):
        absent = np.moveaxis(np.ma.getmaskarray(values), (names.index("Y"), names.index("X")), (0, 1))
        raster.absent = lambda rows, cols: np.asarray(absent[rows, cols].all(tuple(range(2, absent.ndim))))
    return raster
