"""New images to predict on: files, folders and arrays, without labels."""

import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.arrays import holds_many, image_arrays, images_in
from filtra_cli.data.pixels import fitting
from filtra_cli.errors import InputError
from filtra_cli.io import images as readers
from filtra_cli.io.images import ImageData, windows
from filtra_cli.io.listing import find_images, skip_warnings
from filtra_cli.limits import MAX_IMAGE_PIXELS
from filtra_cli.messages import WarningLog, inert, some, warn

T = TypeVar("T")


class Inputs:
    """Reads as a run does. A file that cannot be read is named at once, is kept in `failed`, and stops no other."""

    doing: str | None = "predicting"  # the title of the progress bar, if there is one

    def __init__(self, paths: Sequence[Path], config: DataConfig, spec: DataSpec) -> None:
        self.config, self.spec, self.failed = config, spec, list[Path]()
        self.found: dict[Path, list[Path]] = {}  # for each path given, itself or the images below it
        skipped = dict[str, str]()
        for path in map(Path.expanduser, paths):
            self.found[path] = [path] if readers.is_single(path) else list(find_images(path, skipped))
            if not self.found[path]:
                self._fail(path, f"There are no images in {path}.")
        self._tell(*skip_warnings(skipped))
        self.files = [file for files in self.found.values() for file in files]

    def _tell(self, *warnings: str) -> None:
        warn(*warnings)

    def _fail(self, path: Path, message: str) -> None:
        self.failed.append(path)
        tqdm.write(f"Error: {inert(message)}", file=sys.stderr)

    def read_images(self, path: Path, frames: bool, samples: bool) -> Iterator[ImageData]:
        """Those of an array; or the file's one, or with `frames` each of a stack. `samples` stand for large ones."""
        if not os.path.lexists(path):
            raise InputError(f"There is no file or folder at {path}.")
        if holds_many(path):
            for array in image_arrays(path).values():
                yield from images_in(array, self.config, self.spec)
        elif frames and not self.spec.reading.scale_by_file_type:
            choice = fitting.choice_of(self.config, self.spec)
            found = windows.header(path, choice) if samples else None
            if (
                found
                and found.large
                and (choice.plane or found.planes == 1 or math.prod(found.shape) > MAX_IMAGE_PIXELS)
            ):
                yield windows.sample(path, choice, found.shape)
            else:
                yield from readers.read_frames(path, choice, self.spec.channels)
        else:
            yield fitting.read(path, self.config, self.spec)

    def each(
        self, work: Callable[[Path, Iterator[ImageData]], Iterator[T]], frames: bool = False, samples: bool = False
    ) -> Iterator[T]:
        """What `work` makes of each file's images. Their notes are told at the end."""
        notes = WarningLog()

        def noted(path: Path) -> Iterator[ImageData]:
            for image in self.read_images(path, frames, samples):
                yield image
                notes.add(image.name, image.notes)

        for path in tqdm(self.files, self.doing, leave=False, unit="file", disable=None if self.doing else True):
            try:
                yield from work(path, noted(path))
            except InputError as error:
                self._fail(path, str(error))
        self._tell(*notes.lines())

    def fitted(self, frames: bool = False) -> Iterator[tuple[ImageData, np.ndarray]]:
        return self.each(lambda _, images: ((one, fitting.fit(one, self.spec)) for one in images), frames)

    def require_all_read(self) -> None:
        if self.failed:
            raise InputError(f"{len(self.failed):,} file(s) could not be used: {some(self.failed)}.")
