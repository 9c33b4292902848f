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
from filtra_cli.io.images import ImageData, ReadOptions, is_single, read_frames, windows
from filtra_cli.io.images.channel_files import channel_paths, is_later_channel
from filtra_cli.io.listing import find_images, skip_warnings
from filtra_cli.limits import MAX_IMAGE_PIXELS
from filtra_cli.messages import WarningLog, escape_controls, first_few, warn

T = TypeVar("T")


def _is_read_in_windows(header: windows.Header, choice: ReadOptions) -> bool:
    """Whether a file is large, and either one plane is wanted or a whole frame is past the limit."""
    is_one_plane = bool(choice.plane) or header.planes == 1
    return header.large and (is_one_plane or math.prod(header.shape) > MAX_IMAGE_PIXELS)


class Inputs:
    """Files that are read as a run reads them. One that cannot be read is reported at once, and stops no other.

    Attributes:
        found: For each path that was given, itself or the image files below it.
        files: All of those files.
        failed: The files that could not be used so far.
    """

    progress_title: str | None = "predicting"  # `None` shows no progress bar

    def __init__(self, paths: Sequence[Path], config: DataConfig, spec: DataSpec) -> None:
        self.config = config
        self.spec = spec
        self.failed: list[Path] = []
        self.found: dict[Path, list[Path]] = {}
        skipped: dict[str, str] = {}
        for path in map(Path.expanduser, paths):
            self.found[path] = [path] if is_single(path) else list(find_images(path, skipped))
            if not self.found[path]:
                self._fail(path, f"There are no images in {path}.")
        self._drop_later_channels()
        self._warn(*skip_warnings(skipped))
        self.files = [file for files in self.found.values() for file in files]

    def _drop_later_channels(self) -> None:
        """An image that has a file for each channel is read once, through the first of them."""
        suffixes = fitting.choice_of(self.config, self.spec).channel_suffixes
        if not suffixes:
            return
        listed = {file for files in self.found.values() for file in files}

        def is_read_through_another(file: Path) -> bool:
            return is_later_channel(file, suffixes) and channel_paths(file, suffixes)[0] in listed

        for root, files in self.found.items():
            self.found[root] = [file for file in files if not is_read_through_another(file)]

    def _warn(self, *messages: str) -> None:
        warn(*messages)

    def _fail(self, path: Path, message: str) -> None:
        self.failed.append(path)
        tqdm.write(f"Error: {escape_controls(message)}", file=sys.stderr)

    def report(self, name: str, error: InputError) -> None:
        """Tell the user that a file, or the image of that name in one, has no answer."""
        self._fail(Path(name), str(error))

    def read_images(self, path: Path, frames: bool, samples: bool) -> Iterator[ImageData]:
        """The images of one file.

        Args:
            frames: Give each frame of a stack, and not just one.
            samples: Give a sample in place of an image that is too large to hold.
        """
        if not os.path.lexists(path):
            raise InputError(f"There is no file or folder at {path}.")
        if holds_many(path):
            for array in image_arrays(path).values():
                yield from images_in(array, self.config, self.spec)
            return
        if not frames or self.spec.reading.scale_by_file_type:
            yield fitting.read(path, self.config, self.spec)
            return
        choice = fitting.choice_of(self.config, self.spec)
        if samples:
            header = windows.header(path, choice)
            if _is_read_in_windows(header, choice):
                yield windows.sample(path, choice, header.shape)
                return
        yield from read_frames(path, choice, self.spec.channels)

    def each(
        self,
        work: Callable[[Path, Iterator[ImageData]], Iterator[T]],
        frames: bool = False,
        samples: bool = False,
        on_error: Callable[[str, InputError], T] | None = None,
    ) -> Iterator[T]:
        """What `work` yields for each file and its images. The warnings about the images are shown at the end.

        A file that cannot be used is reported, and yields what `on_error` makes of its name and the error.
        """
        warnings = WarningLog()

        def images_of(path: Path) -> Iterator[ImageData]:
            for image in self.read_images(path, frames, samples):
                yield image
                warnings.add(image.name, image.file_warnings)  # only now, since `work` may add some

        hide_progress = None if self.progress_title else True  # `None` hides it unless there is a terminal
        for path in tqdm(self.files, self.progress_title, leave=False, unit="file", disable=hide_progress):
            try:
                yield from work(path, images_of(path))
            except InputError as error:
                self.report(str(path), error)
                if on_error is not None:
                    yield on_error(str(path), error)
        self._warn(*warnings.lines())

    def fitted(self, frames: bool = False) -> Iterator[tuple[ImageData, np.ndarray]]:
        """Each image, and its pixels fitted to the network's size."""

        def fit_all(_: Path, images: Iterator[ImageData]) -> Iterator[tuple[ImageData, np.ndarray]]:
            for image in images:
                yield image, fitting.fit(image, self.spec)

        return self.each(fit_all, frames)

    def require_all_read(self) -> None:
        """Raise an `InputError` if anything was reported."""
        failed = list(dict.fromkeys(self.failed))  # each frame of a stack may have been
        if failed:
            raise InputError(f"{len(failed):,} file(s) could not be used: {first_few(failed)}.")
