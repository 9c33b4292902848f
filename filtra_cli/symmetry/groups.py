"""The cyclic groups C_N and the dihedral groups D_N, acting on the plane.

The plane has x to the right and y up. An element first flips left to right, if it has a flip, and then rotates
counter-clockwise.
"""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from filtra_cli.errors import InputError
from filtra_cli.limits import MAX_ROTATIONS

ROUNDING_ERROR = 1e-12  # a smaller float64 entry of a matrix is a zero that rounding has missed, such as cos(π/2)


class Element(NamedTuple):
    """The paper's (i0, i1): `mirror` is 1 for a flip and otherwise 0, and `turn` counts rotations by 360/N degrees."""

    mirror: int
    turn: int


def rotation(angle: float) -> np.ndarray:
    """The 2x2 counter-clockwise rotation by `angle` radians, with exact zeros at quarter turns."""
    cos = _zero_if_tiny(math.cos(angle))
    sin = _zero_if_tiny(math.sin(angle))
    return np.array([[cos, -sin], [sin, cos]])


def _zero_if_tiny(value: float) -> float:
    return 0.0 if abs(value) < ROUNDING_ERROR else value


@dataclass(frozen=True)
class Group:
    """C_N, the group of N `rotations`, or D_N, which adds flips, when `mirrors` is set.

    >>> Group.parse("D8").order
    16
    """

    rotations: int
    mirrors: bool = False

    def __post_init__(self) -> None:
        if not 1 <= self.rotations <= MAX_ROTATIONS:
            raise InputError(f"A group has 1 to {MAX_ROTATIONS} rotations, not {self.rotations}.")

    @staticmethod
    def parse(name: "str | Group") -> "Group":
        """Read a name such as `c4` or `D8`."""
        if isinstance(name, Group):
            return name
        match = re.fullmatch(r"([cd])_?([0-9]{1,9})", name.strip().lower())
        if match is None:
            raise InputError(f"'{name}' is no group. Write cN for N rotations, or dN to add flips.")
        letter, rotations = match.groups()
        return Group(int(rotations), mirrors=letter == "d")

    def __str__(self) -> str:
        letter = "D" if self.mirrors else "C"
        return f"{letter}{self.rotations}"

    @property
    def order(self) -> int:
        """The number of elements."""
        return 2 * self.rotations if self.mirrors else self.rotations

    @property
    def elements(self) -> tuple[Element, ...]:
        """All elements, sorted by angle, so that the half turn swaps the two halves of the list."""
        flips = (0, 1) if self.mirrors else (0,)
        return tuple(Element(flip, steps) for steps in range(self.rotations) for flip in flips)

    def holds(self, subgroup: "Group") -> bool:
        """Whether every rotation and flip of `subgroup` is also in this group."""
        if subgroup.mirrors and not self.mirrors:
            return False
        return self.rotations % subgroup.rotations == 0

    def lifted(self, element: Element, subgroup: "Group") -> Element:
        """The element of this group that is the same transform as the subgroup's `element`."""
        return Element(element.mirror, element.turn * self.rotations // subgroup.rotations)

    def index(self, element: Element) -> int:
        """The position of an element in `elements`."""
        return 2 * element.turn + element.mirror if self.mirrors else element.turn

    def compose(self, second: Element, first: Element) -> Element:
        """The element that does `first`, then `second`."""
        first_steps = -first.turn if second.mirror else first.turn  # a flip reverses the rotation before it
        return Element(second.mirror ^ first.mirror, (second.turn + first_steps) % self.rotations)

    def inverse(self, element: Element) -> Element:
        """The element that undoes `element`. One with a flip undoes itself."""
        return element if element.mirror else Element(0, -element.turn % self.rotations)

    def degrees(self, element: Element) -> float:
        """The element's angle, counter-clockwise."""
        return 360 * element.turn / self.rotations

    def matrix(self, element: Element) -> np.ndarray:
        """The 2x2 matrix that moves a point (x, y)."""
        flip = np.diag([(-1) ** element.mirror, 1])
        return rotation(math.radians(self.degrees(element))) @ flip

    def keeps_grid(self, element: Element) -> bool:
        """Whether the element maps pixels onto pixels, and so needs no interpolation."""
        return 4 * element.turn % self.rotations == 0

    def quarter_turns(self, element: Element) -> int:
        """The angle, from 0 to 3 quarter turns, of an element that keeps the grid."""
        return 4 * element.turn // self.rotations

    def label(self, element: Element) -> str:
        """The element's name in reports, such as `90°` or `mirror, 45°`."""
        angle = f"{self.degrees(element):.4g}°"
        return f"mirror, {angle}" if element.mirror else angle
