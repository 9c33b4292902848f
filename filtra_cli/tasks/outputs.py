"""The files that `predict` writes: which are wished for, and their names."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from filtra_cli import files
from filtra_cli.data import readers
from filtra_cli.data.masks.writing import is_ours
from filtra_cli.data.sources.inputs import list_inputs
from filtra_cli.data.sources.layout import without_masks
from filtra_cli.data.sources.listing import stem
from filtra_cli.errors import InputError
from filtra_cli.notices import notify


@dataclass(frozen=True)
class Wishes:
    out: Path | None = None
    overlays: bool = False


def _inputs(paths: Sequence[Path], out: Path) -> dict[Path, Path]:
    """Each file, with its path below the folder that it was found in. Masks, ours or the user's, are left out."""
    found: dict[Path, Path] = {}
    for path in map(Path.expanduser, paths):
        listed = list_inputs([path])
        if not path.is_dir():
            found.setdefault(path, Path(path.name))
            continue
        fresh = [file for file in listed if not (file.resolve().is_relative_to(out.resolve()) and is_ours(file))]
        images = without_masks(path, [file.relative_to(path).parts for file in fresh])
        if len(images) < len(listed):
            notify(f"Left out {len(listed) - len(images):,} mask(s) or overlay(s) in {path}.")
        found |= {path.joinpath(*parts): Path(*parts) for parts in images}
    if not found:
        raise InputError("There are no images here, only masks.")
    return found


class _Names:
    """Free names in the output folder. Case is ignored, as some file systems ignore it."""

    def __init__(self, out: Path, overlays: bool) -> None:
        self.out, self.overlays, self._taken = out, overlays, set[str]()

    def take(self, below: Path, name: str, ending: str) -> list[Path]:
        """The mask's path, and the overlay's if there is to be one."""
        for number in count(1):
            base = name if number == 1 else f"{name}-{number}"
            paths = [self.out / below / f"{base}{end}" for end in (ending, "-overlay.png")[: 1 + self.overlays]]
            if self._taken.isdisjoint(names := [str(path).casefold() for path in paths]):
                break
        self._taken.update(names)
        if foreign := [path for path in paths if os.path.lexists(path) and not is_ours(path)]:
            raise InputError(f"{foreign[0]} is there already, and filtra did not write it. Choose another --out.")
        return paths


class Outputs:
    """Every name is settled before any file is written. A TIFF gets a TIFF, and any other picture a PNG."""

    def __init__(self, paths: Sequence[Path], wishes: Wishes) -> None:
        if wishes.out is None:
            raise InputError("A segmenter writes a mask for each picture. Say where with --out DIR.")
        out = wishes.out.expanduser()
        inputs, self._names, self._targets = _inputs(paths, out), _Names(out, wishes.overlays), {}
        for path, below in inputs.items():
            if path.suffix.lower() != ".npz":
                ending = ".tif" if readers.reader_for(path) == "tiff" else ".png"
                self._targets[str(path)] = self._names.take(below.parent, stem(below.name), ending)
        self.inputs, self.count = list(inputs), len(self._targets) or None

    def of(self, picture: readers.Picture) -> list[Path]:
        row_name = re.sub(r"\W+", "-", Path(picture.name).name).strip("-")
        return [
            *map(files.prepare_output, self._targets.get(picture.name) or self._names.take(Path(), row_name, ".png"))
        ]
