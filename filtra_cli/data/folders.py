"""Pictures in class folders, with or without split folders above them."""

import os
import statistics
import sys
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from tqdm import tqdm

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data import pixels
from filtra_cli.data.source import SPLIT_NAMES, Part, Source
from filtra_cli.data.store import DiskImages, Images
from filtra_cli.errors import InputError

# A file with one of these endings must be a readable picture. Any other file is one if it opens as one.
_SUFFIXES = {f".{name}" for name in "png jpg jpeg jpe jfif tif tiff bmp gif webp ppm pgm pbm jp2 avif heic".split()}
_LITTER = {"__macosx", "__pycache__", "@eadir", "$recycle.bin", "thumbs.db", "desktop.ini"}


def _visible(folder: Path) -> list[Path]:
    try:
        names = sorted(os.listdir(folder), key=_composed)
    except OSError as error:
        raise InputError(f"Cannot list the folder {folder}: {error.strerror}.") from error
    return [folder / name for name in names if not name.startswith(".") and name.lower() not in _LITTER]


def _composed(name: str) -> str:
    """macOS stores accents as separate characters; the same name must be the same class everywhere."""
    return unicodedata.normalize("NFC", name)


def _counts_as_picture(path: Path) -> bool:
    if path.suffix.lower() in _SUFFIXES:
        return path.is_file() or not path.exists()  # a broken link is reported when it is read
    return path.is_file() and pixels.is_picture(path)


def find_pictures(folder: Path, above: frozenset[str] = frozenset()) -> Iterator[Path]:
    """Every picture below a folder, in a fixed order, through links but not around loops of them."""
    real = os.path.realpath(folder)
    if real in above:
        return
    for path in _visible(folder):
        if path.is_dir():
            yield from find_pictures(path, above | {real})
        elif _counts_as_picture(path):
            yield path


class FolderSource(Source):
    def __init__(self, root: Path, needs_classes: bool) -> None:
        self.root, self.paths = root, {}
        found = [path.relative_to(root).parts for path in find_pictures(root)]
        if not found:
            raise InputError(f"There are no images in {root}. Expected one folder of pictures for each class.")
        nested = [parts for parts in found if len(parts) > 1]
        # An unpacked archive often wraps everything in one folder.
        while nested and all(len(parts) > 2 and parts[0] == nested[0][0] for parts in nested):
            if nested[0][0].lower() in SPLIT_NAMES:
                break
            self.root /= nested[0][0]
            found = nested = [parts[1:] for parts in nested]
        tops = {parts[0] for parts in nested}
        splits = {top: SPLIT_NAMES[top.lower()] for top in tops if top.lower() in SPLIT_NAMES}
        if splits and len(splits) < len(tops):
            if any(len(parts) > 2 and parts[0] in splits for parts in nested):
                stray = min(tops - splits.keys())
                raise InputError(f"{self.root} has split folders, but also '{stray}', which is no split. Move it.")
            splits = {}  # a class that happens to be called "train"
        self.parts: dict[str, Part] = {}
        strays = []
        for parts in nested if splits else found:
            inside = parts[1:] if splits else parts
            if len(inside) == 1 and needs_classes:
                strays.append("/".join(parts))
                continue
            key = _composed("/".join(parts))
            self.paths[key] = self.root.joinpath(*parts)
            label = _composed(inside[0]) if len(inside) > 1 else ""
            self.parts.setdefault(splits[parts[0]] if splits else "train", {})[key] = label
        if not self.parts:
            raise InputError(
                f"The pictures in {self.root} are in no class folders. Make one for each class; "
                "or, for pictures without classes, pass --task direction."
            )
        if strays:
            print(f"Left out {len(strays)} picture(s) in no class folder, such as {strays[0]!r}.", file=sys.stderr)

    def part(self, split: str) -> Part:
        return self.parts.get(split, {})

    def describe(self, config: DataConfig, keys: Sequence[str]) -> DataSpec:
        paths = [self.paths[key] for key in keys]
        channels = config.channels or (3 if any(map(pixels.has_colour, paths)) else 1)
        size = config.size or min(config.max_size, statistics.median_low(map(pixels.longer_side, paths)))
        return DataSpec(channels, size, tuple(sorted(set(self.everything().values()) - {""})), (), ())

    def load(self, keys: Sequence[str], spec: DataSpec) -> Images:
        paths = tqdm([self.paths[key] for key in keys], "reading", unit="image", leave=False, disable=None)
        rows = (pixels.fit(pixels.read_picture(path)[None], spec.channels, spec.size, path) for path in paths)
        return DiskImages(len(keys), (spec.channels, spec.size, spec.size), enumerate(rows))
