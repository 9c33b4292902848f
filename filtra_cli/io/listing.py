"""Finding the images below a folder, and recording why each other file is skipped."""

import os
from collections.abc import Iterator
from pathlib import Path

from filtra_cli.errors import InputError
from filtra_cli.files import RECORDS_FOLDER
from filtra_cli.io import images
from filtra_cli.io.images.zarr import is_store
from filtra_cli.messages import first_few
from filtra_cli.text import nfc

# What operating systems and tools leave behind. It is never data, and is skipped without a warning.
_SYSTEM_FILES = {
    "$recycle.bin",
    ".ds_store",
    RECORDS_FOLDER,
    ".git",
    ".gitattributes",
    ".gitignore",
    ".gitkeep",
    ".ipynb_checkpoints",
    "@eadir",
    "__macosx",
    "__pycache__",
    "desktop.ini",
    "thumbs.db",
}
_APPLE_DOUBLE_PREFIX = "._"
_SIDECAR_ENDINGS = (".ovr", ".msk", "dicomdir")  # in an image's format, but about other images


def _suffixes_longest_first() -> list[str]:
    suffixes: list[str] = []
    for image_format in images.FORMATS:
        suffixes += image_format.suffixes + image_format.other_suffixes + image_format.unsigned_suffixes
    return sorted(suffixes, key=len, reverse=True)


_ALL_SUFFIXES = _suffixes_longest_first()


def _sorted_entries(folder: Path) -> list[os.DirEntry[str]]:
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: nfc(entry.name))
    except OSError as error:
        raise InputError(f"Cannot list the folder {folder}: {error.strerror}.") from error
    return [entry for entry in entries if not _is_system_file(entry.name)]


def _is_system_file(name: str) -> bool:
    return name.lower() in _SYSTEM_FILES or name.startswith(_APPLE_DOUBLE_PREFIX)


def _skip_reason(entry: os.DirEntry[str]) -> str | None:
    """Why an entry that is no folder is skipped, or None if it is an image."""
    name = entry.name.lower()
    if name.endswith(_SIDECAR_ENDINGS):
        return "an overview, mask or index of other files"
    if name.endswith(images.SUFFIXES) and (entry.is_file() or not os.path.exists(entry)):
        return None  # a broken link is reported when it is read
    if name.endswith(".npz"):
        return "an .npz file, which is read only when it is named by itself"
    unknown = "not an image in a format that we read"
    if not entry.is_file():
        return unknown
    try:
        if images.format_name(Path(entry)):
            return None
        return images.describe_unsupported(Path(entry)) or unknown
    except InputError:
        return "cannot be opened"


def find_images(folder: Path, skipped: dict[str, str], ancestors: frozenset[str] = frozenset()) -> Iterator[Path]:
    """Every image below a folder, in a fixed order. Each other path is added to `skipped`, with the reason.

    Links are followed. `ancestors` has the real paths of the folders above, so that a loop of links ends.
    """
    real_path = os.path.realpath(folder)
    if real_path in ancestors:
        return
    entries = _sorted_entries(folder)
    if ancestors and not entries:
        skipped[str(folder)] = "an empty folder"
    for entry in entries:
        path = Path(entry)
        if entry.name.startswith("."):
            skipped[entry.path] = "hidden"
        elif entry.is_dir() and is_store(path):
            yield path
        elif entry.is_dir():
            yield from find_images(path, skipped, ancestors | {real_path})
        elif reason := _skip_reason(entry):
            skipped[entry.path] = reason
        else:
            yield path


def skip_warnings(skipped: dict[str, str]) -> list[str]:
    """One warning for each reason in a mapping from path to reason."""
    paths_by_reason: dict[str, list[str]] = {}
    for path, reason in skipped.items():
        paths_by_reason.setdefault(reason, []).append(path)
    return [f"Left out {len(paths):,} ({reason}): {first_few(paths)}." for reason, paths in paths_by_reason.items()]


def stem(name: str) -> str:
    """A file's name without an image ending, which may be double, as `.ome.tif` is. A dot within an id stays."""
    lower_name = name.lower()
    for suffix in _ALL_SUFFIXES:
        if lower_name.endswith(suffix):
            return name[: -len(suffix)]
    return name
