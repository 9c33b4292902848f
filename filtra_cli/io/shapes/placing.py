"""Laying a file's shapes over an image: in which coordinates they are, and which pixels they cover."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio.features
import shapely
from rasterio import Affine

from filtra_cli.errors import InputError
from filtra_cli.io.images.raster import Box
from filtra_cli.io.images.windows import Header
from filtra_cli.io.shapes import maps
from filtra_cli.io.shapes.base import Drawing, Shape

LINE_WIDTH = 10  # pixels, as labelme draws them


class Placed(NamedTuple):
    """Shapes whose outlines are in a `tree`, in the coordinates that `matrix` brings the image's pixels to."""

    shapes: list[Shape]
    tree: Any
    matrix: Affine
    how: str = ""

    def frame(self, box: Box) -> Any:
        corners = (box.left, box.top), (box.right, box.top), (box.right, box.bottom), (box.left, box.bottom)
        matrix = np.reshape(self.matrix, (3, 3))
        return shapely.Polygon(corners @ matrix[:2, :2].T + matrix[:2, 2])

    def near(self, box: Box, line_width: float | None = None) -> np.ndarray:
        """The numbers of the shapes whose bounds reach into a window, or whose lines may."""
        margin = 0 if line_width is None else int(line_width / 2 + 1)
        return np.sort(self.tree.query(self.frame(Box(*np.add(box, [-margin, -margin, margin, margin])))))

    def in_pixels(self, numbers: np.ndarray) -> np.ndarray:
        back = np.reshape(~self.matrix, (3, 3))
        return shapely.transform(self.tree.geometries[numbers], lambda points: points @ back[:2, :2].T + back[:2, 2])


def _widened(outline: Any, width: float) -> list[Any]:
    if outline.geom_type == "GeometryCollection":
        return [part for member in outline.geoms for part in _widened(member, width)]
    return [] if outline.is_empty else [outline if "Polygon" in outline.geom_type else outline.buffer(width / 2)]


def painted(outlines: np.ndarray, box: Box, line_width: float) -> np.ndarray:
    """For each pixel, the place from 1 of the smallest outline over its centre; or 0. They are in pixels."""
    parts = [(part, code) for code, outline in enumerate(outlines, 1) for part in _widened(outline, line_width)]
    if not parts:
        return np.zeros(box.shape, np.int32)
    parts.sort(key=lambda item: -item[0].area)
    return rasterio.features.rasterize(parts, box.shape, transform=Affine.translation(box.left, box.top), dtype="int32")


def _extent(bounds: Any) -> str:
    return "x {0:.8g} to {2:.8g}, y {1:.8g} to {3:.8g}".format(*bounds)


class Placer:
    """One drawing, for any number of images. Its shapes are converted once for each coordinate system."""

    def __init__(self, drawing: Drawing) -> None:
        self.drawing, self._trees = drawing, dict[str | None, Any]()
        self.outlines = np.array([shape.outline for shape in drawing.shapes], object)
        if not np.isfinite(shapely.get_coordinates(self.outlines)).all():
            raise InputError(f"{drawing.path} has a coordinate that is NaN or infinite. Correct or remove that shape.")
        self.bounds = shapely.total_bounds(self.outlines) if len(self.outlines) else np.zeros(4)
        self.stated = maps.named_system(drawing.system) if drawing.system else None
        if drawing.system and self.stated is None:
            raise InputError(
                f"{drawing.path} is in the coordinate system '{drawing.system}', which has no EPSG code that we know. "
                "Save it again in WGS 84, or in the system of its image."
            )

    def _tree(self, source: Any = None, target: Any = None) -> Any:
        name = None if source is None or target is None or source == target else target.to_wkt()
        if name not in self._trees:
            moved = shapely.transform(self.outlines, lambda p: maps.converted(p, source, target)) if name else None
            self._trees[name] = shapely.STRtree(self.outlines if moved is None else moved)
        return self._trees[name]

    def readings(self, image: Header, path: Path) -> list[Placed]:
        """The ways in which it may lie on that image, the likeliest first. What it states is the only one."""
        shapes, (across, down), matrix = self.drawing.shapes, image.geometry.zoom, image.geometry.to_map
        pixels = Placed(shapes, self._tree(), Affine.scale(across, down), "pixels")
        if self.drawing.system is None:
            return [pixels]
        if matrix is None:  # QGIS shows an image that has no place below the x axis
            below = pixels._replace(matrix=Affine.scale(across, -down), how="pixels with y negative")
            return [] if self.stated else [pixels, below]
        system, on_map = maps.system_of(image.geometry, path), Affine(*matrix.ravel())
        if self.stated:
            return [Placed(shapes, self._tree(self.stated, system), on_map, self.stated.to_string())]
        readings = [Placed(shapes, self._tree(), on_map, "the image's own map units"), pixels]
        if system is not None and (np.abs(self.bounds) <= [360, 90, 360, 90]).all():
            readings.insert(0, Placed(shapes, self._tree(maps.LONGITUDES, system), on_map, "longitude and latitude"))
            if not np.array_equal(self.bounds, np.rint(self.bounds)) or max(self.bounds[2:] - self.bounds[:2]) < 2:
                return readings[:2]  # degrees that miss the map would fall on its first few pixels
        return readings

    def missed(self, image: Header, path: Path) -> InputError:
        """The error for shapes that cover no pixel of this image."""
        whole, geometry, own = Box(0, 0, *image.shape), image.geometry, ""
        if (matrix := geometry.to_map) is None:
            place = f"{_extent((0, 0, *np.multiply(image.shape[::-1], geometry.zoom)))} in pixels, and is on no map"
        else:
            frame, system = Placed([], None, Affine(*matrix.ravel())).frame(whole), maps.system_of(geometry, path)
            place = f"{_extent(frame.bounds)} in {system.to_string()[:40] if system else 'an unnamed system'}"
            if system and system != (theirs := self.stated or maps.LONGITUDES):
                own = (
                    f" That is {_extent(shapely.transform(frame, lambda p: maps.converted(p, system, theirs)).bounds)}"
                )
                own += f" in {theirs.to_string()}."
        stated = f" in {self.stated.to_string()}" if self.stated else ""
        return InputError(
            f"The polygons of {self.drawing.path} miss the image {path}. They have the extent {_extent(self.bounds)}"
            f"{stated}; the image has {place}.{own} Check that the two belong together, and their coordinate systems."
        )
