"""Finding tiles that show the same ground, from their places on a map or in a stitched mosaic."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from filtra_cli.io.images.geometry import Geometry
from filtra_cli.io.images.raster import Box

_MIN_OVERLAP = 0.05  # of the smaller tile's area. Tiles that only abut have a sliver in common, from rounding

# A square of a grid: the coordinate system, the grid's level, the column and the row.
Cell = tuple[int, int, int, int]


class Footprint(NamedTuple):
    """The bounding box of an image. `system` is a map's EPSG code, 0 for a map without one, or below 0 for a mosaic."""

    system: int
    west: float
    south: float
    east: float
    north: float

    @property
    def area(self) -> float:
        return (self.east - self.west) * (self.north - self.south)

    @property
    def level(self) -> int:
        """The finest grid whose cells, of side 2 ** level, are as large as it is."""
        return math.ceil(math.log2(max(self.east - self.west, self.north - self.south)))

    def cells(self, level: int) -> Iterator[Cell]:
        """The cells that it touches in a grid: at most four, from its own level on."""
        side = 2.0**level
        columns = range(math.floor(self.west / side), math.floor(self.east / side) + 1)
        rows = range(math.floor(self.south / side), math.floor(self.north / side) + 1)
        return product([self.system], [level], columns, rows)

    def overlaps(self, other: "Footprint") -> bool:
        width = min(self.east, other.east) - max(self.west, other.west)
        height = min(self.north, other.north) - max(self.south, other.south)
        return width > 0 and width * height >= _MIN_OVERLAP * min(self.area, other.area)


def footprint_of(geometry: Geometry, box: Box) -> Footprint | None:
    """Where a box of an image's pixels lies, or `None` if the image is not on a map."""
    to_map = geometry.to_map
    if to_map is None:
        return None
    corners = [(x, y, 1) for x in (box.left, box.right) for y in (box.top, box.bottom)]
    eastings, northings = (to_map @ np.transpose(corners)).tolist()
    footprint = Footprint(geometry.epsg or 0, min(eastings), min(northings), max(eastings), max(northings))
    return footprint if 0 < footprint.area < math.inf else None


def overlapping(footprints: dict[str, Footprint]) -> list[list[str]]:
    """Sets of keys in which all overlap each other. They are found by hashing into a hierarchy of grids.

    If all images have one footprint, there are none: that is a fixed view, or coordinates that were copied.
    """
    keys_by_footprint = defaultdict(list)
    for key, footprint in footprints.items():
        keys_by_footprint[footprint].append(key)
    if len(keys_by_footprint) < 2:
        return []
    sets = [keys for keys in keys_by_footprint.values() if len(keys) > 1]
    grid: dict[Cell, list[Footprint]] = defaultdict(list)
    levels: set[int] = set()
    for footprint in sorted(keys_by_footprint, key=lambda footprint: -footprint.level):
        nearby: set[Footprint] = set()
        for level in levels:
            for cell in footprint.cells(level):
                nearby.update(grid.get(cell, ()))
        for other in sorted(filter(footprint.overlaps, nearby)):
            sets.append(keys_by_footprint[other] + keys_by_footprint[footprint])
        levels.add(footprint.level)
        for cell in footprint.cells(footprint.level):
            grid[cell].append(footprint)
    return sets


def blocks(keys: list[str], footprints: dict[str, Footprint], max_size: int) -> list[list[str]]:
    """Tiles in compact blocks of at most that many, by halving along the longer axis as a k-d tree does."""
    if len(keys) <= max_size:
        return [keys]
    corners = np.array([(footprints[key].west, footprints[key].south) for key in keys])
    longer_axis = np.ptp(corners, axis=0).argmax()
    order = np.lexsort((corners[:, 1 - longer_axis], corners[:, longer_axis]))
    halves = [[keys[index] for index in half] for half in np.array_split(order, 2)]
    return [block for half in halves for block in blocks(half, footprints, max_size)]
