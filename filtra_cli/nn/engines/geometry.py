"""The sizes of one convolution, and of the tiles and periods with which the spectral engine computes it."""

import math
from typing import NamedTuple

# Up to this many pixels, one transform over both axes is cheaper than one for each.
JOINT_PIXELS = 36
# A longer axis is cut into tiles, since a transform costs more for each pixel the longer it is.
LONGEST_AXIS = 36
# Tiles are tried up to this many windows long.
_MAX_TILE_WINDOWS = 8
# In the cost model of a tile, each value costs this much, plus the tile's length for its transform.
_FIXED_COST_PER_VALUE = 35


class Axis(NamedTuple):
    """One spatial axis of a convolution: the input's length, and the filter's size (`taps`) and settings."""

    length: int
    taps: int
    stride: int
    padding: int
    dilation: int

    @property
    def window(self) -> int:
        """The pixels that the dilated filter spans."""
        return self.dilation * (self.taps - 1) + 1

    @property
    def outputs(self) -> int:
        """The output's length."""
        return (self.length + 2 * self.padding - self.window) // self.stride + 1

    @property
    def period(self) -> int:
        """The length of the circular convolution. Opposite borders share their zeros, so the padding counts once."""
        return self.length + self.padding

    def best_tile(self) -> "Axis":
        """The unpadded tile to cut this axis into. Long tiles overlap less, and short ones transform faster."""
        max_outputs = min(self.outputs, _MAX_TILE_WINDOWS * self.window // self.stride + 1)
        costs = [(self._tiling_cost(outputs), outputs) for outputs in range(1, max_outputs + 1)]
        _, outputs = min(costs)
        return Axis(self._input_length(outputs), self.taps, self.stride, 0, self.dilation)

    def _input_length(self, outputs: int) -> int:
        """The unpadded input that gives that many outputs."""
        return (outputs - 1) * self.stride + self.window

    def _tiling_cost(self, tile_outputs: int) -> int:
        """The relative cost of a square image, if both axes are cut into tiles of that many outputs."""
        tile_length = self._input_length(tile_outputs)
        even_length = tile_length + tile_length % 2  # frequencies come in pairs
        covered = math.ceil(self.outputs / tile_outputs) * even_length
        return covered**2 * (_FIXED_COST_PER_VALUE + tile_length)


class Geometry(NamedTuple):
    """Both axes of a convolution."""

    rows: Axis
    cols: Axis

    @property
    def tiled(self) -> bool:
        """Whether the image is cut into overlapping tiles, as in the overlap-save method."""
        return max(self.rows.period, self.cols.period) > LONGEST_AXIS

    @property
    def tile(self) -> "Geometry":
        """What is transformed at once. An image that is not cut up is its own single tile."""
        return Geometry(self.rows.best_tile(), self.cols.best_tile()) if self.tiled else self

    @property
    def tile_counts(self) -> tuple[int, int]:
        """The number of tiles down and across."""
        tile = self.tile
        return math.ceil(self.rows.outputs / tile.rows.outputs), math.ceil(self.cols.outputs / tile.cols.outputs)

    @property
    def joint(self) -> bool:
        """Whether one matrix transforms both axes at once."""
        return not self.tiled and self.rows.length * self.cols.length <= JOINT_PIXELS
