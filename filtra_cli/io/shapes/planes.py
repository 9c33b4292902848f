"""Which plane of a stack a shape was drawn on."""

from pathlib import Path

import numpy as np

from filtra_cli.io import images
from filtra_cli.io.images.axes import with_named_axes
from filtra_cli.io.images.raster import Frame, ReadOptions
from filtra_cli.io.shapes.base import Plane


def plane_of(frame: Frame) -> Plane:
    """A frame's slice and time point. A stack axis without a name counts as time."""
    position = dict(zip(frame.axes, np.unravel_index(frame.number, frame.shape), strict=True))
    time = position.get("T", position.get("?", 0))
    return Plane(z=int(position.get("Z", 0)), t=int(time))


def chosen_frame(path: Path, choice: ReadOptions, planes: int) -> Frame | None:
    """The frame that `--plane` chooses of a stack of so many planes, or None if it combines them all."""
    if choice.plane == "middle":
        number = planes // 2
    elif choice.plane and choice.plane.isdecimal() and int(choice.plane) <= planes:
        number = int(choice.plane) - 1
    else:
        return None
    with images.opened(path, choice) as raster:
        stack = with_named_axes(raster, choice)
        lengths = stack.lengths("P")
        letters = stack.stack_axes.rjust(len(lengths), "?")
    shape = tuple(length for length in lengths if length > 1)
    axes = "".join(letter for letter, length in zip(letters, lengths, strict=True) if length > 1)
    return Frame(number, shape, axes)


def is_on_frame(plane: Plane | None, frame: Frame) -> bool:
    """Whether a shape on that plane belongs to a frame. Programs disagree on whether a single axis is z or time."""
    if plane is None:
        return True
    if len(frame.shape) == 1:
        return plane.z + plane.t == frame.number
    return plane == plane_of(frame)
