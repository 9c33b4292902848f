"""What `predict` is asked for, and the files that it writes for one image's masks or objects."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from filtra_cli.data.pixels.scaling import Scaled
from filtra_cli.io.masks.canvas import Canvas
from filtra_cli.io.masks.writing import OutputLayout, write_png, write_raster
from filtra_cli.tasks.info import Row

# The files beside a mask. Each key is both a field of `PredictOptions` and a key of the image's row.
_OPTIONAL_SUFFIXES = {
    "overlay": "-overlay.png",
    "probabilities": "-probabilities.tif",
    "polygons": ".geojson",
    "boxes": ".txt",
    "rois": "-RoiSet.zip",
}
CLASS_NAMES_FILE = "classes.txt"  # YOLO's, which serves all the boxes in its folder


@dataclass(frozen=True)
class PredictOptions:
    """The flags of `predict`: the folder for the masks, which files to write beside each, and how to match images."""

    out: Path | None = None
    overlay: bool = False
    probabilities: bool = False
    polygons: bool = False
    boxes: bool = False
    rois: bool = False
    overwrite: bool = False
    any_range: bool = False
    scale: float | None = None

    def suffixes(self) -> dict[str, str]:
        """The suffix of each file that is asked for beside a mask, by its key in the image's row."""
        return {key: suffix for key, suffix in _OPTIONAL_SUFFIXES.items() if getattr(self, key)}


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


@dataclass(frozen=True)
class ResultFiles:
    """The files of one image. Each one's path is `base` followed by a suffix."""

    base: Path
    mask_suffix: str
    options: PredictOptions

    @property
    def mask(self) -> Path:
        return Path(f"{self.base}{self.mask_suffix}")

    def optional(self, key: str) -> Path:
        """The path of a file beside the mask, by its key in the image's row."""
        return Path(f"{self.base}{_OPTIONAL_SUFFIXES[key]}")

    def paths(self) -> Row:
        """The paths of the mask and of the files that were asked for, by their keys in the image's row."""
        return {"mask": str(self.mask)} | {key: str(self.optional(key)) for key in self.options.suffixes()}

    def write_optional(
        self, frames: list[FramePrediction], properties: PolygonProperties, one_shape_per_value: bool = False
    ) -> None:
        """Write the overlay, probabilities and polygons that were asked for."""
        overlays = [Image.fromarray(frame.overlay) for frame in frames if frame.overlay is not None]
        if overlays:
            write_png(self.optional("overlay"), *overlays)  # a stack becomes an animated PNG

        probabilities = [frame.probabilities for frame in frames if frame.probabilities is not None]
        if probabilities:
            no_data = np.nan if any(frame.has_no_data for frame in frames) else None
            write_raster(self.optional("probabilities"), probabilities, frames[0].layout, no_data)

        if self.options.polygons:
            from filtra_cli.io.shapes.writing import write_polygons

            masks = [(frame.mask, frame.layout, partial(properties, frame)) for frame in frames]
            write_polygons(self.optional("polygons"), masks, one_shape_per_value)
