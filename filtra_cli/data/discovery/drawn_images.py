"""An image with the shapes that lie on it."""

from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, final

import numpy as np
import shapely

from filtra_cli.config.schema import DataConfig
from filtra_cli.data.discovery.manifest import Sample
from filtra_cli.data.pixels.fitting import choice_of
from filtra_cli.io.images import windows
from filtra_cli.io.images.box import Box
from filtra_cli.io.images.raster import Frame
from filtra_cli.io.shapes.base import AREA, Drawing, Shape
from filtra_cli.io.shapes.placing import LINE_WIDTH, PlacedShapes
from filtra_cli.io.shapes.planes import chosen_frame, is_on_frame


class Layer(NamedTuple):
    """One drawing, as it lies on an image."""

    drawing: Drawing
    placed: PlacedShapes


def as_polygon(box: Box) -> Any:
    return shapely.box(box.left, box.top, box.right, box.bottom)


@final
class DrawnImage:
    """Its file is opened only when shapes are laid on it. Ask for its shapes only once it has all its `layers`."""

    def __init__(self, sample: Sample, path: Path, config: DataConfig) -> None:
        self.sample = sample
        self.path = path
        self.layers: list[Layer] = []
        self.line_width = config.line_width or LINE_WIDTH
        self._config = config

    @cached_property
    def header(self) -> windows.Header:
        return windows.header(self.path, choice_of(self._config))

    @property
    def whole(self) -> Box:
        return Box(0, 0, *self.header.shape)

    @cached_property
    def frame(self) -> Frame | None:
        """The one frame of a stack whose shapes count, or None if all shapes do."""
        if self.header.planes == 1 or self._config.literal:
            return None
        return chosen_frame(self.path, choice_of(self._config), self.header.planes)

    def _indices_near(self, placed: PlacedShapes, box: Box, line_width: float | None) -> np.ndarray:
        indices = placed.near(box, line_width)
        if self.frame is None:
            return indices
        on_frame = [is_on_frame(placed.shapes[index].plane, self.frame) for index in indices]
        return indices[np.array(on_frame, bool)]

    def shapes_in(self, box: Box) -> list[Shape]:
        """The shapes whose bounds reach into a window."""
        shapes = []
        for _, placed in self.layers:
            shapes += [placed.shapes[index] for index in self._indices_near(placed, box, None)]
        return shapes

    @property
    def is_blank(self) -> bool:
        """Whether nothing was drawn on it, not even shapes of a class that is dropped."""
        return not self.shapes_in(self.whole) and not any(drawing.dropped_count for drawing, _ in self.layers)

    def outlines_near(self, box: Box) -> tuple[list[Shape], np.ndarray]:
        """The shapes that may cover pixels of a window, and an array of their outlines in the image's pixels."""
        shapes = []
        outlines = [np.array([], object)]
        for _, placed in self.layers:
            indices = self._indices_near(placed, box, self.line_width)
            shapes += [placed.shapes[index] for index in indices]
            outlines.append(placed.in_pixels(indices))
        return shapes, np.concatenate(outlines)

    @cached_property
    def labelled_area(self) -> Any:
        """The part that is outlined as labelled, as a polygon in pixels, or None if no part is."""
        if not any(shape.role == AREA for shape in self.shapes_in(self.whole)):
            return None
        shapes, outlines = self.outlines_near(self.whole)
        is_area = np.array([shape.role == AREA for shape in shapes])
        area = shapely.union_all(shapely.make_valid(outlines[is_area])).intersection(as_polygon(self.whole))
        shapely.prepare(area)
        return area if area.area else None
