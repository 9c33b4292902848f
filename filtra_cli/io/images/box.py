"""A rectangular window of an image."""

from collections.abc import Sequence
from typing import NamedTuple

WHOLE = slice(None)


class Box(NamedTuple):
    """A window in pixels. As in a slice, `bottom` and `right` are not included."""

    top: int
    left: int
    bottom: int
    right: int

    @staticmethod
    def of(rows: slice, cols: slice, shape: Sequence[int]) -> "Box":
        """The window that two slices span in an image of that (height, width)."""
        top, bottom, _ = rows.indices(shape[0])
        left, right, _ = cols.indices(shape[1])
        return Box(top, left, bottom, right)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    def within(self, other: "Box") -> tuple[slice, slice]:
        """Its rows and columns in an array that holds the pixels of `other`."""
        rows = slice(self.top - other.top, self.bottom - other.top)
        cols = slice(self.left - other.left, self.right - other.left)
        return rows, cols

    def intersection(self, other: "Box") -> "Box | None":
        """The intersection, or None if it is empty."""
        top = max(self.top, other.top)
        left = max(self.left, other.left)
        bottom = min(self.bottom, other.bottom)
        right = min(self.right, other.right)
        if bottom <= top or right <= left:
            return None
        return Box(top, left, bottom, right)

    def grown(self, margin: int, shape: Sequence[int]) -> "Box":
        """With a margin on each side, clipped to an image of that (height, width)."""
        top = max(0, self.top - margin)
        left = max(0, self.left - margin)
        bottom = min(shape[0], self.bottom + margin)
        right = min(shape[1], self.right + margin)
        return Box(top, left, bottom, right)

    def cells(self, side: int) -> list["Box"]:
        """Its part in each cell of a square grid that starts at the image's corner, row by row."""
        parts = []
        for top in range(self.top // side * side, self.bottom, side):
            for left in range(self.left // side * side, self.right, side):
                part = self.intersection(Box(top, left, top + side, left + side))
                if part is not None:
                    parts.append(part)
        return parts
