"""An image that is stored as a file for each channel, such as `well_ch1.tif` and `well_ch2.tif`.

A suffix is the end of a file's name before its extension, such as `_ch1`.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from filtra_cli.errors import InputError
from filtra_cli.io.images.axes import with_named_axes
from filtra_cli.io.images.raster import Index, Raster, ReadOptions

OpenFile = Callable[[Path, ReadOptions], AbstractContextManager[Raster]]


def split_at_suffix(name: str, suffixes: Sequence[str]) -> tuple[str, str] | None:
    """What stands before and after the suffix in a file's name, or None if it has none of these."""
    if not suffixes:
        return None
    any_suffix = "|".join(map(re.escape, suffixes))
    match = re.fullmatch(rf"(.+?)(?:{any_suffix})((?:\.\w+)*)", name)
    return (match[1], match[2]) if match else None


def channel_paths(path: Path, suffixes: Sequence[str]) -> list[Path]:
    """The files of the image that a file is a channel of. A file without a suffix is a whole image."""
    halves = split_at_suffix(path.name, suffixes)
    if halves is None:
        return [path]
    image_name, extension = halves
    return [path.with_name(image_name + suffix + extension) for suffix in suffixes]


def is_later_channel(path: Path, suffixes: Sequence[str]) -> bool:
    """Whether a file is read as a part of another, which holds the first channel."""
    first = channel_paths(path, suffixes)[0]
    return first != path and first.exists()


def _layout(path: Path, choice: ReadOptions, open_file: OpenFile) -> tuple[object, ...]:
    """What the files of one image must have in common."""
    with open_file(path, choice) as raster:
        has_alpha = raster.alpha is not None
        layout = (raster.axes, raster.shape, raster.applied_orientation)
    if has_alpha:
        raise InputError(f"{path} is one channel of an image, but has an alpha band. Save it in grey.")
    return layout


@contextmanager
def opened_channels(paths: Sequence[Path], choice: ReadOptions, open_file: OpenFile) -> Iterator[Raster]:
    """The files as one raster, with the header of the first. A palette only tints a channel, and is dropped."""
    for path in paths:
        if not path.exists():
            raise InputError(f"An image lacks its channel {path}. Add it, or move the image's other files away.")
    first_layout = _layout(paths[0], choice, open_file)
    for path in paths[1:]:
        if _layout(path, choice, open_file) != first_layout:
            raise InputError(f"{paths[0]} and {path} are channels of one image, but differ in size.")

    def decode(index: Index) -> np.ndarray:
        channels = []
        for path in paths:
            with open_file(path, choice) as raster:
                channels.append(raster.decode(index[1:]))
        return np.stack(channels)[index[0]]

    with open_file(paths[0], choice) as raster:
        first = with_named_axes(raster, choice)
        shape = (len(paths), *first.shape)
        yield replace(first, axes="C" + first.axes, shape=shape, decode=decode, palette=None, channel_names=())
