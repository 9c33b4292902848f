"""The files that `predict` writes for masks and objects: which ones, and under what names."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
from PIL import Image

from filtra_cli import files
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.discovery.pairing import pair_up
from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.errors import InputError
from filtra_cli.io.images import format_name, is_single
from filtra_cli.io.listing import stem
from filtra_cli.io.masks.canvas import Canvas
from filtra_cli.io.masks.writing import OutputLayout, has_our_signature, write_png, write_raster
from filtra_cli.io.shape_formats import require_geo_extra
from filtra_cli.messages import warn
from filtra_cli.tasks.info import Row

# The files beside a mask. Each key is both a field of `PredictOptions` and a key of the image's row.
_OPTIONAL_SUFFIXES = {"overlay": "-overlay.png", "probabilities": "-probabilities.tif", "polygons": ".geojson"}


@dataclass(frozen=True)
class PredictOptions:
    """The folder for the masks, and which files to write beside each."""

    out: Path | None = None
    overlay: bool = False
    probabilities: bool = False
    polygons: bool = False


@dataclass
class FramePrediction:
    """The prediction for one image, or for one frame of a stack."""

    layout: OutputLayout
    mask: Canvas  # each pixel's class, or its object's id
    probabilities: Canvas | None = None
    has_no_data: bool = False  # whether any pixel of the image is missing
    overlay: np.ndarray | None = None  # 8-bit RGB
    objects: list[Row] = field(default_factory=list)

    @staticmethod
    def empty(scaled: Scaled, mask_dtype: type, options: PredictOptions, classes: int) -> "FramePrediction":
        """Zeros of the image's size: a mask and, if the options ask, a band of probabilities for each class."""
        layout = OutputLayout.of(scaled.image)
        prediction = FramePrediction(layout, Canvas(1, scaled.shape, mask_dtype, layout.large))
        if options.probabilities:
            prediction.probabilities = Canvas(classes, scaled.shape, np.float32, layout.large)
        return prediction


# The GeoJSON properties for a value in a frame's mask, or `None` if that value gets no polygon.
PolygonProperties = Callable[[FramePrediction, int], Row | None]


def _require_free_or_ours(path: Path) -> None:
    if os.path.lexists(path) and not has_our_signature(path):
        raise InputError(f"{path} is there already, and filtra did not write it. Choose another --out.")


@dataclass(frozen=True)
class ResultFiles:
    """The files of one image. Each one's path is `base` followed by a suffix."""

    base: Path
    mask_suffix: str
    options: PredictOptions

    def prepare(self, suffix: str) -> Path:
        """The path with this suffix, ready to be written. Refuses to replace a file that we did not write."""
        path = self.base.with_name(self.base.name + suffix)
        _require_free_or_ours(path)
        return files.prepare_output(path)

    def write_optional(
        self, frames: list[FramePrediction], properties: PolygonProperties, one_shape_per_value: bool = False
    ) -> dict[str, str]:
        """Write the overlay, probabilities and polygons that were asked for, and return their paths by JSON key."""
        paths = {}
        overlays = [Image.fromarray(frame.overlay) for frame in frames if frame.overlay is not None]
        if overlays:
            paths["overlay"] = self.prepare(_OPTIONAL_SUFFIXES["overlay"])
            write_png(paths["overlay"], *overlays)  # a stack becomes an animated PNG

        probabilities = [frame.probabilities for frame in frames if frame.probabilities is not None]
        if probabilities:
            paths["probabilities"] = self.prepare(_OPTIONAL_SUFFIXES["probabilities"])
            no_data = np.nan if any(frame.has_no_data for frame in frames) else None
            write_raster(paths["probabilities"], probabilities, frames[0].layout, no_data)

        if self.options.polygons:
            from filtra_cli.io.shapes.writing import write_polygons

            paths["polygons"] = self.prepare(_OPTIONAL_SUFFIXES["polygons"])
            masks = [(frame.mask, frame.layout, partial(properties, frame)) for frame in frames]
            write_polygons(paths["polygons"], masks, one_shape_per_value)
        return {key: str(path) for key, path in paths.items()}


def _input_images(inputs: Inputs, out: Path) -> dict[Path, Path]:
    """Each file to predict, with its path relative to the folder that it was found in.

    Masks are left out: the user's own, and those that we wrote to `out` before.
    """
    relative_paths: dict[Path, Path] = {}
    for root, listed in inputs.found.items():
        if is_single(root):
            relative_paths.setdefault(root, Path(root.name))
            continue
        earlier_results = {
            file for file in listed if file.resolve().is_relative_to(out.resolve()) and has_our_signature(file)
        }
        candidates = [file.relative_to(root).parts for file in listed if file not in earlier_results]
        users_masks = pair_up(root, candidates).all_masks()
        left_out = len(users_masks) + len(earlier_results)
        if left_out:
            warn(f"Left out {left_out:,} mask(s) or overlay(s) in {root}.")
        for parts in candidates:
            if parts not in users_masks:
                relative_paths[root.joinpath(*parts)] = Path(*parts)
    if not relative_paths and not inputs.failed:
        raise InputError("There are no images here, only masks.")
    return relative_paths


class OutputFolder:
    """Names the results of all inputs before any is written, and narrows `inputs.files` to the images.

    Two names that differ only in case count as the same, as they do on some file systems.
    """

    def __init__(self, inputs: Inputs, options: PredictOptions, default_suffix: str) -> None:
        if options.out is None:
            raise InputError("This run writes a mask for each image. Say where with --out DIR.")
        if options.polygons:
            require_geo_extra()  # before any work is done
        self._options = options
        self._out = options.out.expanduser()
        self._default_suffix = default_suffix
        self._optional_suffixes = [suffix for key, suffix in _OPTIONAL_SUFFIXES.items() if getattr(options, key)]
        self._reserved: set[str] = set()
        self._bases: dict[str, Path] = {}

        images = _input_images(inputs, self._out)
        for path, relative in images.items():
            suffixes = [self._expected_suffix(path), *self._optional_suffixes]
            self._bases[str(path)] = self._reserve(self._out / relative.parent, stem(relative.name), suffixes)
        inputs.files = list(images)

    def files_for(self, path: Path, image_name: str, layout: OutputLayout) -> ResultFiles:
        """The files for the image of that name in the file at `path`."""
        suffix = self._expected_suffix(path)
        base = self._bases.get(image_name)
        if base is None:  # one of several images in a file, such as data.npz:x[3]
            name = re.sub(r"\W+", "-", Path(image_name).name).strip("-")
            base = self._reserve(self._out, name, [suffix, *self._optional_suffixes])
        if layout.ending is not None and layout.ending != suffix:  # a PNG could not hold its frames or its geometry
            suffix = layout.ending
            base = self._reserve(base.parent, base.name, [suffix])
        return ResultFiles(base, suffix, self._options)

    def _expected_suffix(self, path: Path) -> str:
        """The suffix of a file's mask, as far as can be told before reading it: a TIFF gets a TIFF."""
        try:
            is_tiff = format_name(path) == "tiff"
        except InputError:  # it is reported when the file is read
            is_tiff = False
        return ".tif" if is_tiff else self._default_suffix

    def _reserve(self, folder: Path, name: str, suffixes: list[str]) -> Path:
        """Reserve the first of NAME, NAME-2, NAME-3 and so on that no other input uses with any of the suffixes."""
        for number in count(1):
            base = folder / (name if number == 1 else f"{name}-{number}")
            paths = [base.with_name(base.name + suffix) for suffix in suffixes]
            folded = [str(path).casefold() for path in paths]
            if self._reserved.isdisjoint(folded):
                break
        self._reserved.update(folded)
        for path in paths:
            _require_free_or_ours(path)
        return base
