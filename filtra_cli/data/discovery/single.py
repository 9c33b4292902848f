"""One image from a Python program, as a file or as an array. A fault is raised, and a notice is a warning."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.arrays import holds_many
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.pixels import by_type, fitting
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData, arranging, is_single
from filtra_cli.io.images.memory import raster_of
from filtra_cli.io.images.raster import Unreadable

Image = str | os.PathLike[str] | np.ndarray
_NAME = "The array"


class Single(Inputs):
    doing = None

    def __init__(self, image: Image, axes: str | None, config: DataConfig, spec: DataSpec) -> None:
        super().__init__([], config, spec)
        self.array, self.axes = image if isinstance(image, np.ndarray) else None, axes
        if self.array is None and not isinstance(image, str | os.PathLike):
            raise InputError(f"The image must be a path or a NumPy array, not {type(image).__name__}.")
        path = Path(_NAME if isinstance(image, np.ndarray) else image).expanduser()
        if self.array is None and os.path.exists(path) and (not is_single(path) or holds_many(path)):
            raise InputError(f"{path} holds many images. Pass one at a time, or use the command `filtra predict`.")
        if axes and self.array is None:
            raise InputError("axes= is for an array. A file names its own axes.")
        self.files = [path]

    def _tell(self, *messages: str) -> None:
        for notice in messages:
            warnings.warn(notice, stacklevel=2)

    def _fail(self, path: Path, message: str) -> None:
        raise InputError(message) from None

    def read_images(self, path: Path, frames: bool, samples: bool) -> Iterator[ImageData]:
        if self.array is None:
            yield from super().read_images(path, frames, samples)
            return
        spec, choice = self.spec, fitting.choice_of(self.config, self.spec)
        try:
            raster = raster_of(self.array, self.axes, choice, spec.channels)
            if spec.reading.scale_by_file_type:
                yield by_type.as_if_read(arranging.arrange(raster, choice, _NAME), spec)
            else:
                yield from (
                    arranging.frames(raster, choice, _NAME, spec.channels)
                    if frames
                    else [arranging.arrange(raster, choice, _NAME)]
                )
        except Unreadable as error:
            raise InputError(f"{_NAME} {error}.") from None
