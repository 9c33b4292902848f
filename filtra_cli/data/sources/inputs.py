"""New pictures to predict on: files, folders and arrays, without labels."""

from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.pixels import fitting
from filtra_cli.data.readers import Picture
from filtra_cli.data.sources.arrays import image_arrays, pictures_in
from filtra_cli.data.sources.listing import find_pictures, skip_notices
from filtra_cli.errors import InputError
from filtra_cli.notices import Notes, notify


def list_inputs(paths: Sequence[Path]) -> list[Path]:
    """The files named, and the pictures in and below the folders named. What else is there is told of."""
    found, skipped = [], dict[str, str]()
    for path in map(Path.expanduser, paths):
        if not path.exists():
            raise InputError(f"There is no file or folder at {path}.")
        inside = list(find_pictures(path, skipped)) if path.is_dir() else [path]
        if not inside:
            raise InputError(" ".join([f"There are no images in {path}.", *skip_notices(skipped)]))
        found += inside
    notify(*skip_notices(skipped))
    return found


def read_inputs(paths: Sequence[Path], config: DataConfig, spec: DataSpec) -> Iterator[Picture]:
    """The pictures of files and arrays, as a run reads them. Their notes are told at the end."""
    notes = Notes()
    for path in paths:
        if path.suffix.lower() == ".npz":
            pictures = chain.from_iterable(pictures_in(array, config, spec) for array in image_arrays(path).values())
        else:
            pictures = chain([fitting.read(path, config, spec)])
        for picture in pictures:
            yield picture
            notes.add(picture.name, picture.notes)
    notify(*notes.lines())
