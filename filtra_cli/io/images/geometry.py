"""Where an image's pixels lie: their size, and their place on a map, in the sky or in a scanner."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, final

import numpy as np

# GeoTIFF's tags, keys and values (OGC 19-008).
_PIXEL_SCALE_TAG = 33550
_TIE_POINT_TAG = 33922
_TRANSFORMATION_TAG = 34264
_KEY_DIRECTORY_TAG = 34735
_RASTER_TYPE_KEY = 1025
_GEOGRAPHIC_CRS_KEY = 2048
_PROJECTED_CRS_KEY = 3072
_LINEAR_UNITS_KEY = 3076
_PIXEL_IS_POINT = 2
_USER_DEFINED = 32767
_METRE = 9001
_LINEAR_UNITS = {_METRE: "m", 9002: "ft", 9003: "ft"}
_TIFF_DOUBLE = 12
_FINEST_PRINT_MICROMETRES = 10  # 2,540 dpi. Coarser dots per inch are mostly a setting for printing
# As OME, ImageJ, Zarr and NIfTI spell them. The micro sign and the Greek mu are different characters.
_MICROMETRES_PER_UNIT = {
    **dict.fromkeys(("Å", "angstrom"), 1e-4),
    **dict.fromkeys(("nm", "nanometer"), 1e-3),
    **dict.fromkeys(("\u00b5m", "\u03bcm", "um", "micron", "microns", "micrometer"), 1.0),
    **dict.fromkeys(("mm", "millimeter"), 1e3),
    **dict.fromkeys(("cm", "centimeter"), 1e4),
    **dict.fromkeys(("m", "meter"), 1e6),
    **dict.fromkeys(("in", "inch"), 25_400.0),
    **dict.fromkeys(("ft", "foot"), 304_800.0),
}


class PixelSize(NamedTuple):
    """The physical size of one pixel. The unit is spelled as the file has it."""

    width: float
    height: float
    unit: str

    def in_micrometres(self) -> tuple[float, float] | None:
        """The width and height in µm, or None for a unit that we do not know."""
        factor = _MICROMETRES_PER_UNIT.get(self.unit)
        return None if factor is None else (self.width * factor, self.height * factor)


@final
@dataclass(frozen=True)
class Geometry:
    """What an output carries over from its image, each part in the form that its own format has.

    Attributes:
        pixel: The declared pixel size. `size` also covers maps.
        tags: GeoTIFF's tags, as tifffile's `extratags`.
        world: The six numbers of a world file.
        sky: The text of FITS's coordinate cards.
        nifti: A NIfTI header.
        nifti_slice: The slice of the NIfTI volume that the image is, from 0.
        steps: The distances between the planes of a stack, under ImageJ's keys.
        zoom: The width and height of a pixel, in pixels of the pyramid's finest level.
        from_dpi: Whether `pixel` comes from a resolution in dots per inch or centimetre.
    """

    pixel: PixelSize | None = None
    tags: tuple[Any, ...] = ()
    world: tuple[float, ...] = ()
    sky: str = ""
    nifti: Any = None
    steps: tuple[tuple[str, Any], ...] = ()
    zoom: tuple[float, float] = (1.0, 1.0)
    nifti_slice: int = 0
    from_dpi: bool = False

    def coarser(self, x_factor: float, y_factor: float) -> "Geometry":
        """The geometry of a pyramid level whose pixels are larger by these factors."""
        if x_factor == 1 and y_factor == 1:
            return self
        pixel = None
        if self.pixel is not None:
            width, height, unit = self.pixel
            pixel = PixelSize(width * x_factor, height * y_factor, unit)
        tags = self.tags
        to_map = self.to_map
        if tags and to_map is not None:
            tags = self._tags_with_transform(to_map * [x_factor, y_factor, 1])
        return replace(self, pixel=pixel, tags=tags, zoom=(x_factor, y_factor))

    @property
    def epsg(self) -> int | None:
        """The EPSG code of a GeoTIFF's coordinate system."""
        keys = self._geo_keys()
        code = keys.get(_PROJECTED_CRS_KEY) or keys.get(_GEOGRAPHIC_CRS_KEY)
        return None if code == _USER_DEFINED else code

    @property
    def to_map(self) -> np.ndarray | None:
        """The affine matrix (2, 3) from (x, y, 1), in pixels from the top left corner, to map coordinates."""
        matrix = self._geotiff_transform()
        if matrix is None and self.world:
            matrix = np.array(self.world).reshape(3, 2).T.copy()
            matrix[:, 2] -= _half_pixel(matrix)  # a world file places the first pixel's centre
            matrix = matrix * [*self.zoom, 1]
        if matrix is None or np.linalg.det(matrix[:, :2]) == 0:
            return None
        return matrix

    @property
    def size(self) -> PixelSize | None:
        """The pixel size of a projected map, or else the declared one."""
        keys = self._geo_keys()
        unit = _LINEAR_UNITS.get(keys.get(_LINEAR_UNITS_KEY, _METRE))
        matrix = self.to_map
        if matrix is None or unit is None or _PROJECTED_CRS_KEY not in keys:
            return self.pixel
        return PixelSize(float(np.hypot(*matrix[:, 0])), float(np.hypot(*matrix[:, 1])), unit)

    @property
    def measured_micrometres(self) -> float | None:
        """The side in µm of a square as large as a pixel, or None unless the file tells of the object's size."""
        size = self.size
        sides = size.in_micrometres() if size else None
        if size is None or sides is None or not 0 < math.prod(sides) < math.inf:
            return None
        side = math.sqrt(math.prod(sides))
        may_be_for_printing = size is self.pixel and (self.from_dpi or size.unit == "inch")
        return None if may_be_for_printing and side > _FINEST_PRINT_MICROMETRES else side

    def _tag_value(self, wanted_code: int) -> tuple[Any, ...]:
        for code, _dtype, _count, value, *_ in self.tags:
            if code == wanted_code:
                return tuple(value)
        return ()

    def _geo_keys(self) -> dict[int, int]:
        """The GeoTIFF keys whose value is stored in the key directory itself."""
        directory = self._tag_value(_KEY_DIRECTORY_TAG)
        keys = {}
        for start in range(4, len(directory) - 3, 4):  # a header, then entries, of four numbers each
            key, stored_in_tag, _count, value = directory[start : start + 4]
            if not stored_in_tag:
                keys[key] = value
        return keys

    def _places_pixel_centres(self) -> bool:
        return self._geo_keys().get(_RASTER_TYPE_KEY) == _PIXEL_IS_POINT

    def _geotiff_transform(self) -> np.ndarray | None:
        transformation = self._tag_value(_TRANSFORMATION_TAG)
        scale = self._tag_value(_PIXEL_SCALE_TAG)
        tie_point = self._tag_value(_TIE_POINT_TAG)
        if len(transformation) == 16:
            matrix = np.array(transformation, float).reshape(4, 4)[:2, [0, 1, 3]]
        elif len(scale) >= 2 and len(tie_point) == 6:
            col, row, _, east, north, _ = tie_point
            matrix = np.array([[scale[0], 0, east - col * scale[0]], [0, -scale[1], north + row * scale[1]]], float)
        else:
            return None
        if self._places_pixel_centres():
            matrix[:, 2] -= _half_pixel(matrix)
        return matrix

    def _tags_with_transform(self, to_map: np.ndarray) -> tuple[Any, ...]:
        """The GeoTIFF tags, with this (2, 3) matrix in place of their own placement."""
        transformation = np.diag([0.0, 0, 0, 1])
        transformation[:2, [0, 1, 3]] = to_map
        if self._places_pixel_centres():
            transformation[:2, 3] += _half_pixel(to_map)
        others = [tag for tag in self.tags if tag[0] not in (_PIXEL_SCALE_TAG, _TIE_POINT_TAG, _TRANSFORMATION_TAG)]
        return (*others, (_TRANSFORMATION_TAG, _TIFF_DOUBLE, 16, tuple(transformation.ravel().tolist()), True))


def _half_pixel(to_map: np.ndarray) -> np.ndarray:
    """The step on the map from a pixel's top left corner to its centre."""
    return to_map[:, :2].sum(1) / 2


def world_file(image: Path) -> Path:
    """The usual name of an image's world file: `.tfw` beside `.tif`, and `.pgw` beside `.png`."""
    first_letter = image.suffix[1:2]
    last_letter = image.suffix[-1:]
    return image.with_suffix(f".{first_letter}{last_letter}w")


def read_world_file(image: Path) -> tuple[float, ...]:
    """The six numbers of the world file beside an image, or none."""
    for path in (world_file(image), image.with_name(image.name + "w"), image.with_suffix(".wld")):
        try:
            words = path.read_text("utf-8-sig").replace(",", ".").split()
            numbers = tuple(float(word) for word in words)
        except (OSError, ValueError):
            continue
        if len(numbers) == 6:
            return numbers
    return ()
