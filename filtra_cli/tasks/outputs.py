"""The files that `predict` writes: which are wished for, and their names."""

import importlib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from filtra_cli import files
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.discovery.pairing import pair_up
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.errors import InputError
from filtra_cli.io import images as readers
from filtra_cli.io.listing import stem
from filtra_cli.io.masks.canvas import Canvas
from filtra_cli.io.masks.writing import Layout, is_ours, write_png, write_raster
from filtra_cli.messages import warn

_OTHERS = {"overlay": "-overlay.png", "probabilities": "-probabilities.tif", "polygons": ".geojson"}


@dataclass(frozen=True)
class PredictOptions:
    out: Path | None = None
    overlay: bool = False
    probabilities: bool = False
    polygons: bool = False


@dataclass
class Decoded:
    """What a network says of one image. `gaps` tells that it has missing pixels, and `overlay` is 8-bit RGB."""

    layout: Layout
    mask: Canvas
    probabilities: Canvas | None = None
    gaps: bool = False
    overlay: np.ndarray | None = None
    objects: list[dict[str, Any]] = field(default_factory=list)

    @staticmethod
    def blank(scaled: Scaled, dtype: type, probabilities: int) -> "Decoded":
        """With a mask of that type, and so many bands of probabilities."""
        layout = Layout.of(scaled.image)
        probability_map = Canvas(probabilities, scaled.shape, np.float32, layout.large) if probabilities else None
        return Decoded(layout, Canvas(1, scaled.shape, dtype, layout.large), probability_map)


def _require_ours(path: Path) -> Path:
    if os.path.lexists(path) and not is_ours(path):
        raise InputError(f"{path} is there already, and filtra did not write it. Choose another --out.")
    return path


@dataclass(frozen=True)
class Files:
    """The names for one image's results."""

    base: Path
    ending: str
    options: PredictOptions

    def path(self, ending: str) -> Path:
        return files.prepare_output(_require_ours(self.base.with_name(self.base.name + ending)))

    def write_others(
        self, frames: list[Decoded], properties: Callable[[Decoded, int], dict[str, Any] | None], whole: bool = False
    ) -> dict[str, str]:
        """The overlay, whose frames become those of an animated PNG, the probabilities and the polygons.

        `properties` are those of the polygons of a value in a frame's mask, which with `whole` are one shape.
        """
        written = {}
        if overlays := [Image.fromarray(frame.overlay) for frame in frames if frame.overlay is not None]:
            write_png(path := self.path(_OTHERS["overlay"]), *overlays)
            written["overlay"] = str(path)
        if probabilities := [frame.probabilities for frame in frames if frame.probabilities is not None]:
            no_data = np.nan if any(frame.gaps for frame in frames) else None
            write_raster(path := self.path(_OTHERS["probabilities"]), probabilities, frames[0].layout, no_data)
            written["probabilities"] = str(path)
        if self.options.polygons:
            from filtra_cli.io.shapes.writing import write_polygons

            traced = [(frame.mask, frame.layout, partial(properties, frame)) for frame in frames]
            write_polygons(path := self.path(_OTHERS["polygons"]), traced, whole)
            written["polygons"] = str(path)
        return written


def _images(inputs: Inputs, out: Path) -> dict[Path, Path]:
    """Each file, with its path below the folder that it was found in. Masks, ours or the user's, are left out."""
    found: dict[Path, Path] = {}
    for path, listed in inputs.found.items():
        if readers.is_single(path):
            found.setdefault(path, Path(path.name))
            continue
        ours = {file for file in listed if file.resolve().is_relative_to(out.resolve()) and is_ours(file)}
        fresh = [file.relative_to(path).parts for file in listed if file not in ours]
        if masks := pair_up(path, fresh).all_masks() | ours:
            warn(f"Left out {len(masks):,} mask(s) or overlay(s) in {path}.")
        found |= {path.joinpath(*parts): Path(*parts) for parts in fresh if parts not in masks}
    if not found and not inputs.failed:
        raise InputError("There are no images here, only masks.")
    return found


class Outputs:
    """Names are settled before any file is written. Their case is ignored, as some file systems ignore it."""

    def __init__(self, inputs: Inputs, options: PredictOptions, plain: str = ".png") -> None:
        if options.out is None:
            raise InputError("This run writes a mask for each image. Say where with --out DIR.")
        if options.polygons:
            importlib.import_module("filtra_cli.io.shapes")  # so that a missing extra is told before the work
        self.options = options
        self.out, self.plain, self._taken = options.out.expanduser(), plain, set[str]()
        self._others = [ending for wish, ending in _OTHERS.items() if getattr(options, wish)]
        images = _images(inputs, self.out)
        self._bases = {
            str(path): self._take(self.out / below.parent, stem(below.name), [self._usual(path), *self._others])
            for path, below in images.items()
        }
        inputs.files = list(images)

    def _usual(self, path: Path) -> str:
        try:
            return ".tif" if readers.reader_for(path) == "tiff" else self.plain
        except InputError:  # it is named when it is read
            return self.plain

    def _take(self, folder: Path, name: str, endings: list[str]) -> Path:
        """The first name that is free with all these endings."""
        for number in count(1):
            base = folder / (name if number == 1 else f"{name}-{number}")
            paths = [base.with_name(base.name + end) for end in endings]
            if self._taken.isdisjoint(names := [str(path).casefold() for path in paths]):
                break
        self._taken.update(names)
        for path in paths:
            _require_ours(path)
        return base

    def of(self, path: Path, name: str, first: Decoded) -> Files:
        """A mask is a TIFF for a TIFF, and otherwise a PNG, unless that could not hold its frames or its place."""
        usual, ending = self._usual(path), first.layout.ending
        base = self._bases.get(name) or self._take(
            self.out, re.sub(r"\W+", "-", Path(name).name).strip("-"), [usual, *self._others]
        )
        if ending is not None and ending != usual:
            base = self._take(base.parent, base.name, [ending])
        return Files(base, ending or usual, self.options)
