"""The sizes of one convolution, and of the torus on which it is a product of spectra."""

from typing import NamedTuple

# Up to this many pixels, one matrix over both axes is cheaper than one for each.
JOINT_PIXELS = 36
# A longer axis is cut into tiles, since a transform costs more for each pixel the longer it is.
LONGEST_AXIS = 36


class Axis(NamedTuple):
    """One spatial axis of a convolution."""

    length: int
    taps: int
    stride: int
    padding: int
    dilation: int

    @property
    def window(self) -> int:
        return self.dilation * (self.taps - 1) + 1

    @property
    def outputs(self) -> int:
        return (self.length + 2 * self.padding - self.window) // self.stride + 1

    @property
    def period(self) -> int:
        """Opposite borders share their zeros, so the padding counts once."""
        return self.length + self.padding

    def tile(self) -> "Axis":
        """The unpadded piece to cut this axis into. Long tiles overlap less, and short ones transform faster."""

        def length(outputs: int) -> int:
            return (outputs - 1) * self.stride + self.window

        def cost(outputs: int) -> int:
            covered = -(-self.outputs // outputs) * (length(outputs) + length(outputs) % 2)
            return covered**2 * (35 + length(outputs))

        best = min([(cost(n), n) for n in range(1, min(self.outputs, 8 * self.window // self.stride + 1) + 1)])[1]
        return Axis(length(best), self.taps, self.stride, 0, self.dilation)


class Geometry(NamedTuple):
    """Both axes of a convolution."""

    rows: Axis
    cols: Axis

    @property
    def tiled(self) -> bool:
        return max(self.rows.period, self.cols.period) > LONGEST_AXIS

    @property
    def piece(self) -> "Geometry":
        """What is transformed at once: a tile, or the whole image."""
        return Geometry(self.rows.tile(), self.cols.tile()) if self.tiled else self

    @property
    def pieces(self) -> tuple[int, int]:
        piece = self.piece
        return -(-self.rows.outputs // piece.rows.outputs), -(-self.cols.outputs // piece.cols.outputs)

    @property
    def joint(self) -> bool:
        return not self.tiled and self.rows.length * self.cols.length <= JOINT_PIXELS
