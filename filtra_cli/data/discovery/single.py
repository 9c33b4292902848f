"""One image from a Python program, as a file or as an array."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import final

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.arrays import holds_many
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.pixels import by_type, fitting
from filtra_cli.errors import InputError, NoAnswer
from filtra_cli.io.images import ImageData, arranging, is_single
from filtra_cli.io.images.memory import raster_of
from filtra_cli.io.images.raster import Unreadable

Image = str | os.PathLike[str] | np.ndarray
_ARRAY_NAME = "The array"  # what messages call an image that has no file


def _checked_path(image: object, axes: str | None) -> Path:
    if not isinstance(image, str | os.PathLike):
        raise InputError(f"The image must be a path or a NumPy array, not {type(image).__name__}.")
    path = Path(image).expanduser()
    if os.path.exists(path) and (not is_single(path) or holds_many(path)):
        raise InputError(f"{path} holds many images. Pass one at a time, or use the command `filtra predict`.")
    if axes:
        raise InputError("axes= is for an array. A file names its own axes.")
    return path


@final
class Single(Inputs):
    """`Inputs` that print nothing: an error is raised, and a warning goes to Python's `warnings`."""

    progress_title = None

    def __init__(self, image: Image, axes: str | None, config: DataConfig, spec: DataSpec) -> None:
        super().__init__([], config, spec)
        self.axes = axes
        self.array: np.ndarray | None = None
        if isinstance(image, np.ndarray):
            self.array = image
            self.files = [Path(_ARRAY_NAME)]
        else:
            self.files = [_checked_path(image, axes)]

    def _warn(self, *messages: str) -> None:
        for message in messages:
            warnings.warn(message, stacklevel=2)

    def _fail(self, path: Path, message: str) -> None:
        raise InputError(message) from None

    def report(self, name: str, error: InputError) -> None:
        """An image that was read but has no answer is no error: its row tells the `problem`."""
        if not isinstance(error, NoAnswer):
            super().report(name, error)

    def read_images(self, path: Path, frames: bool, samples: bool) -> Iterator[ImageData]:
        if self.array is None:
            yield from super().read_images(path, frames, samples)
            return
        choice = fitting.choice_of(self.config, self.spec)
        try:
            raster = raster_of(self.array, self.axes, choice, self.spec.channels)
            if self.spec.reading.scale_by_file_type:
                yield by_type.as_if_read(arranging.arrange(raster, choice, _ARRAY_NAME), self.spec)
            elif frames:
                yield from arranging.frames(raster, choice, _ARRAY_NAME, self.spec.channels)
            else:
                yield arranging.arrange(raster, choice, _ARRAY_NAME)
        except Unreadable as error:
            raise InputError(f"{_ARRAY_NAME} {error}.") from None
