"""Laying a file's shapes over an image: which coordinates they are in, and which pixels they cover."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, final

import numpy as np
import rasterio.features
import shapely
from rasterio import Affine
from rasterio.crs import CRS

from filtra_cli.errors import InputError
from filtra_cli.io.images.box import Box
from filtra_cli.io.images.windows import Header
from filtra_cli.io.shapes import maps
from filtra_cli.io.shapes.base import Drawing, Shape

LINE_WIDTH = 10  # pixels, as labelme draws them
_DEGREE_LIMITS = (360, 90, 360, 90)  # of west, south, east and north
_MIN_PIXEL_EXTENT = 2  # shapes that all lie within less than this are not in pixels
_MAX_SYSTEM_NAME = 40  # characters to show, since a system without a code is named by its whole WKT


class PlacedShapes(NamedTuple):
    """Shapes in one interpretation of their coordinates.

    Attributes:
        tree: A shapely STRtree of the outlines, in the order of `shapes`.
        matrix: Maps the image's pixels to the coordinates of the tree.
        how: The interpretation in words, such as "pixels".
    """

    shapes: list[Shape]
    tree: Any
    matrix: Affine
    how: str = ""

    def near(self, box: Box, line_width: float | None = None) -> np.ndarray:
        """The indices of the shapes whose bounds reach into a window, also if their lines are drawn that wide."""
        margin = 0 if line_width is None else int(line_width / 2 + 1)
        padded = Box(box.top - margin, box.left - margin, box.bottom + margin, box.right + margin)
        return np.sort(self.tree.query(_footprint(padded, np.reshape(self.matrix, (3, 3)))))

    def in_pixels(self, indices: np.ndarray) -> np.ndarray:
        """The outlines of these shapes, in the image's pixels."""
        to_pixels = np.reshape(~self.matrix, (3, 3))
        return shapely.transform(self.tree.geometries[indices], lambda points: maps.apply_affine(to_pixels, points))


def _footprint(box: Box, matrix: np.ndarray) -> Any:
    """The polygon that an affine matrix maps a window to."""
    corners = np.array([(box.left, box.top), (box.right, box.top), (box.right, box.bottom), (box.left, box.bottom)])
    return shapely.Polygon(maps.apply_affine(matrix, corners))


def _as_polygons(outline: Any, line_width: float) -> list[Any]:
    """The parts of an outline, with its points and lines widened to polygons."""
    if outline.geom_type == "GeometryCollection":
        return [polygon for member in outline.geoms for polygon in _as_polygons(member, line_width)]
    if outline.is_empty:
        return []
    if outline.geom_type in ("Polygon", "MultiPolygon"):
        return [outline]
    return [outline.buffer(line_width / 2)]


def rasterize_outlines(outlines: np.ndarray, box: Box, line_width: float) -> np.ndarray:
    """Rasterize outlines that are in pixels. Each pixel gets the number, from 1, of the smallest over it, or 0."""
    numbered_polygons = []
    for number, outline in enumerate(outlines, 1):
        numbered_polygons += [(polygon, number) for polygon in _as_polygons(outline, line_width)]
    if not numbered_polygons:
        return np.zeros(box.shape, np.int32)
    numbered_polygons.sort(key=lambda item: item[0].area, reverse=True)  # later ones are painted over earlier ones
    to_image = Affine.translation(box.left, box.top)
    return rasterio.features.rasterize(numbered_polygons, box.shape, transform=to_image, dtype="int32")


def _describe_bounds(bounds: Any) -> str:
    min_x, min_y, max_x, max_y = bounds
    return f"x {min_x:.8g} to {max_x:.8g}, y {min_y:.8g} to {max_y:.8g}"


@final
class Placer:
    """Places one drawing on any number of images. Its shapes are converted once for each coordinate system."""

    def __init__(self, drawing: Drawing) -> None:
        self.drawing = drawing
        self.outlines = np.array([shape.outline for shape in drawing.shapes], object)
        if not np.isfinite(shapely.get_coordinates(self.outlines)).all():
            raise InputError(f"{drawing.path} has a coordinate that is NaN or infinite. Correct or remove that shape.")
        self._bounds = shapely.total_bounds(self.outlines) if len(self.outlines) else np.zeros(4)
        self._declared_system = maps.named_system(drawing.system) if drawing.system else None
        if drawing.system and self._declared_system is None:
            raise InputError(
                f"{drawing.path} is in the coordinate system '{drawing.system[:_MAX_SYSTEM_NAME]}', which has no "
                "EPSG code that we know. Save it again in WGS 84, or in the system of its image."
            )
        self._tree = shapely.STRtree(self.outlines)
        self._trees_by_system: dict[str, Any] = {}

    def readings(self, image: Header, path: Path) -> list[PlacedShapes]:
        """The ways in which the shapes may lie on an image, in order. A declared system is the only one."""
        shapes = self.drawing.shapes
        if self.drawing.normalised:
            height, width = image.shape
            return [PlacedShapes(shapes, self._tree, Affine.scale(1 / width, 1 / height), "fractions of the image")]
        x_zoom, y_zoom = image.geometry.zoom
        in_pixels = PlacedShapes(shapes, self._tree, Affine.scale(x_zoom, y_zoom), "pixels")
        if self.drawing.system is None:
            return [in_pixels]

        matrix = image.geometry.to_map
        if matrix is None:
            if self._declared_system:
                return []
            # QGIS shows an image that has no place below the x axis.
            below_axis = PlacedShapes(shapes, self._tree, Affine.scale(x_zoom, -y_zoom), "pixels with y negative")
            _, min_y, _, max_y = self._bounds
            return [below_axis, in_pixels] if min_y + max_y < 0 else [in_pixels, below_axis]

        to_map = Affine(*matrix.ravel())
        image_system = maps.image_system(image.geometry, path)
        on_map = [PlacedShapes(shapes, tree, to_map, how) for tree, how in self.trees_on_map(image_system)]
        if self._declared_system:
            return on_map
        if self._may_be_degrees(image_system) and not self._looks_like_pixels():
            return on_map  # as pixels, degrees that miss the map would land in its corner
        return [*on_map, in_pixels]

    def trees_on_map(self, system: CRS | None) -> list[tuple[Any, str]]:
        """The ways in which the shapes may lie on a map, in order: an STRtree in its system, and the way in words."""
        if self._declared_system:
            name = self._declared_system.to_string()[:_MAX_SYSTEM_NAME]
            return [(self._reprojected_tree(self._declared_system, system), name)]
        in_map_units = (self._tree, "the image's own map units")
        if not self._may_be_degrees(system):
            return [in_map_units]
        return [(self._reprojected_tree(maps.WGS84, system), "longitude and latitude"), in_map_units]

    def _may_be_degrees(self, image_system: CRS | None) -> bool:
        return image_system is not None and bool((np.abs(self._bounds) <= _DEGREE_LIMITS).all())

    def missed(self, image: Header, path: Path) -> InputError:
        """The error for shapes that cover no pixel of this image, with the extents of both."""
        extent = _describe_bounds(self._bounds)
        if self._declared_system:
            extent += f" in {self._declared_system.to_string()[:_MAX_SYSTEM_NAME]}"
        return InputError(
            f"The polygons of {self.drawing.path} miss the image {path}. They have the extent {extent}; the image has "
            f"{self._describe_image(image, path)} Check that the two belong together, and their coordinate systems."
        )

    def _looks_like_pixels(self) -> bool:
        bounds_are_whole = np.array_equal(self._bounds, np.rint(self._bounds))
        longer_side = max(self._bounds[2:] - self._bounds[:2])
        return bounds_are_whole and longer_side >= _MIN_PIXEL_EXTENT

    def _reprojected_tree(self, source: CRS, target: CRS | None) -> Any:
        if target is None or source == target:
            return self._tree
        key = target.to_wkt()
        if key not in self._trees_by_system:
            self._trees_by_system[key] = shapely.STRtree(maps.reproject_shapes(self.outlines, source, target))
        return self._trees_by_system[key]

    def _describe_image(self, image: Header, path: Path) -> str:
        """The image's extent in its own coordinates, and in those of the shapes if they differ."""
        height, width = image.shape
        matrix = image.geometry.to_map
        if matrix is None:
            x_zoom, y_zoom = image.geometry.zoom
            return f"{_describe_bounds((0, 0, width * x_zoom, height * y_zoom))} in pixels, and is on no map."
        footprint = _footprint(Box(0, 0, height, width), matrix)
        image_system = maps.image_system(image.geometry, path)
        if image_system is None:
            return f"{_describe_bounds(footprint.bounds)} in an unnamed system."
        description = f"{_describe_bounds(footprint.bounds)} in {image_system.to_string()[:_MAX_SYSTEM_NAME]}."
        shapes_system = self._declared_system or maps.WGS84
        if image_system != shapes_system:
            [converted] = maps.reproject_shapes(np.array([footprint]), image_system, shapes_system)
            if not converted.is_empty:
                description += f" That is {_describe_bounds(converted.bounds)} in {shapes_system.to_string()}."
        return description


@final
class MapIndex:
    """The footprints of images that are on a map, to find those under a drawing without trying each."""

    def __init__(self, images: Sequence[tuple[Header, Path]]) -> None:
        self._matrices: dict[int, np.ndarray] = {}
        systems: dict[str, CRS | None] = {}
        footprints: dict[str, dict[int, Any]] = {}  # by system, and then by the image's number
        for number, (image, path) in enumerate(images):
            matrix = image.geometry.to_map
            if matrix is None:
                continue
            system = maps.image_system(image.geometry, path)
            key = system.to_wkt() if system else ""
            systems[key] = system
            footprints.setdefault(key, {})[number] = _footprint(Box(0, 0, *image.shape), matrix)
            self._matrices[number] = matrix
        self._maps = [
            (systems[key], list(by_number), shapely.STRtree(list(by_number.values())))
            for key, by_number in footprints.items()
        ]

    def images_under(self, placer: Placer) -> Iterator[tuple[int, PlacedShapes]]:
        """The number of each image that a drawing's shapes reach, with the shapes as they lie on it."""
        reached: set[int] = set()
        for system, numbers, footprints in self._maps:
            for tree, how in placer.trees_on_map(system):
                _, positions = footprints.query(tree.geometries)
                for number in sorted({numbers[position] for position in np.unique(positions)} - reached):
                    placed = PlacedShapes(placer.drawing.shapes, tree, Affine(*self._matrices[number].ravel()), how)
                    reached.add(number)
                    yield number, placed
