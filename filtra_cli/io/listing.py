"""Finding the images below a folder, and noting what else is there."""

import os
from collections.abc import Iterator
from pathlib import Path

from filtra_cli.errors import InputError
from filtra_cli.io import images as readers
from filtra_cli.messages import some
from filtra_cli.text import nfc

# What systems and tools leave behind. It is never data, and is passed over in silence.
_LITTER = {
    *("__macosx", "__pycache__", "@eadir", "$recycle.bin", "thumbs.db", "desktop.ini"),
    *(".ds_store", ".git", ".gitkeep", ".gitignore", ".gitattributes", ".ipynb_checkpoints"),
}
_ARRAYS = (".nii.gz", ".ome.zarr", ".zarr", ".h5", ".hdf5")
_SLIDES = (".svs", ".ndpi", ".scn", ".qptiff", ".btf", ".tf8")  # all of them TIFF
_COMPANIONS = (".ovr", ".msk", "dicomdir")  # in an image's format, but about other images


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: nfc(entry.name))
    except OSError as error:
        raise InputError(f"Cannot list the folder {folder}: {error.strerror}.") from error
    return [entry for entry in entries if entry.name.lower() not in _LITTER and not entry.name.startswith("._")]


def _why_not(entry: os.DirEntry[str]) -> str | None:
    name = entry.name.lower()
    if name.endswith(_COMPANIONS):
        return "an overview, mask or index of other files"
    if name.endswith(readers.SUFFIXES) and (entry.is_file() or not os.path.exists(entry)):
        return None  # a broken link is reported when it is read
    if name.endswith(".npz"):
        return "an .npz file, which is read only when it is named by itself"
    try:
        if entry.is_file() and readers.reader_for(Path(entry)):
            return None
        return (entry.is_file() and readers.known_as(Path(entry))) or "not an image in a format that we read"
    except InputError:
        return "cannot be opened"


def find_images(folder: Path, skipped: dict[str, str], above: frozenset[str] = frozenset()) -> Iterator[Path]:
    """Every image below a folder, in a fixed order, through links but not around loops of them.

    All else is entered in `skipped`, with the reason.
    """
    real = os.path.realpath(folder)
    if real in above:
        return
    entries = _entries(folder)
    if above and not entries:
        skipped[str(folder)] = "an empty folder"
    for entry in entries:
        if entry.name.startswith("."):
            skipped[entry.path] = "hidden"
        elif entry.is_dir() and readers.is_store(Path(entry)):
            yield Path(entry)
        elif entry.is_dir():
            yield from find_images(Path(entry), skipped, above | {real})
        elif reason := _why_not(entry):
            skipped[entry.path] = reason
        else:
            yield Path(entry)


def skip_warnings(skipped: dict[str, str]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for path, reason in skipped.items():
        by_reason.setdefault(reason, []).append(path)
    return [f"Left out {len(paths):,} ({reason}): {some(paths)}." for reason, paths in by_reason.items()]


def stem(name: str) -> str:
    """A file's name without its ending, be that double, as in `.ome.tif`. A dot within an id stays."""
    lower = name.lower()
    for ending in (
        ".ome.tif",
        ".ome.tiff",
        ".fits.gz",
        ".fit.gz",
        ".fits.fz",
        ".dicom",
        *_ARRAYS,
        *_SLIDES,
        *readers.SUFFIXES,
    ):
        if lower.endswith(ending):
            return name[: -len(ending)]
    return name
