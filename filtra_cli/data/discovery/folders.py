"""Pictures in files: what all such sources share, and those in class folders."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.base import Source, Untrainable
from filtra_cli.data.discovery.pairing import Parts, pair_up
from filtra_cli.data.pixels import fitting
from filtra_cli.data.split_names import SPLIT_NAMES
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData, is_single, windows
from filtra_cli.io.listing import find_images, skip_warnings
from filtra_cli.text import nfc


def split_folder(parts: Parts) -> str | None:
    return next((SPLIT_NAMES[part.lower()] for part in parts[:-1] if part.lower() in SPLIT_NAMES), None)


class FileSource(Source):
    merges_grey = True

    def __init__(self, root: Path, config: DataConfig) -> None:
        super().__init__(config)
        self.root, self.paths = root, dict[str, str]()

    def _find_images(self) -> list[Parts]:
        """The images, but for any masks beside them."""
        found = self._find()
        masks = pair_up(self.root, found).all_masks()
        for parts in sorted(masks):
            self._skip(parts, "a mask")
        return [parts for parts in found if parts not in masks]

    def _find(self) -> list[Parts]:
        if is_single(self.root):
            found, self.root = [self.root.parts[-1:]], self.root.parent
            return found
        depth = len(self.root.parts)
        found = [path.parts[depth:] for path in find_images(self.root, self.skipped)]
        if not found:
            raise InputError(" ".join([f"There are no images in {self.root}.", *skip_warnings(self.skipped)]))
        return found

    def _path(self, parts: Parts) -> str:
        return os.path.join(self.root, *parts)

    def _add(self, parts: Parts, split: str, label: object) -> str:
        key = nfc("/".join(parts))
        self.paths[key] = self._path(parts)
        self.parts.setdefault(split, {})[key] = label
        return key

    def _skip(self, parts: Parts, reason: str) -> None:
        self.skipped[self._path(parts)] = reason

    def name(self, key: str) -> str:
        return self.paths[key]

    def files(self) -> list[str]:
        return list(self.paths.values())

    def read_images(self, keys: Sequence[str], spec: DataSpec | None = None) -> Iterator[tuple[int, ImageData]]:
        return enumerate(self._read_image(key, spec) for key in keys)

    def _read_image(self, key: str, spec: DataSpec | None) -> ImageData:
        if self.samples:
            return windows.read_or_sample(Path(self.paths[key]), fitting.choice_of(self.config, spec))
        return fitting.read(Path(self.paths[key]), self.config, spec)


class FolderSource(FileSource):
    """Class folders, with or without split folders above them. If `named`, an image in none is left out."""

    def __init__(self, root: Path, config: DataConfig, named: bool) -> None:
        super().__init__(root, config)
        found = self._find()
        if (pairing := pair_up(self.root, found)).doubt or pairing.all_masks():
            self.warnings.append(
                pairing.doubt or f"{root} seems to hold images and their masks, not classes. Try --task segment."
            )
        nested = [parts for parts in found if len(parts) > 1]
        # An unpacked archive often wraps everything in one folder.
        while nested and all(len(parts) > 2 and parts[0] == nested[0][0] for parts in nested):
            if nested[0][0].lower() in SPLIT_NAMES:
                break
            for loose in (parts for parts in found if len(parts) == 1):
                self._skip(loose, "in no class folder")
            self.root /= nested[0][0]
            found = nested = [parts[1:] for parts in nested]
        tops = {parts[0] for parts in nested}
        splits = {top: SPLIT_NAMES[top.lower()] for top in tops if top.lower() in SPLIT_NAMES}
        if splits and len(splits) < len(tops):
            if any(len(parts) > 2 and parts[0] in splits for parts in nested):
                stray = min(tops - splits.keys())
                raise InputError(f"{self.root} has split folders, but also '{stray}', which is no split. Move it.")
            splits = {}  # a class that happens to be called "train"
        for parts in found:
            inside = parts[1:] if splits else parts
            if not inside or (len(inside) == 1 and named):
                self._skip(parts, "in no class folder")
            else:
                label = nfc(inside[0]) if len(inside) > 1 else ""
                self._add(parts, splits[parts[0]] if splits else "train", label)
        if not self.parts:
            raise Untrainable(
                f"The images in {self.root} are in no class folders. Make one for each class, or give a table "
                "with --labels; or, for images without classes, pass --task direction."
            )
