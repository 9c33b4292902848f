"""The cyclic groups C_N and the dihedral groups D_N, acting on the plane.

The plane has x to the right and y up. An element mirrors left to right if it has a mirror, then turns
counter-clockwise.
"""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from filtra_cli.errors import InputError
from filtra_cli.limits import MAX_ROTATIONS


class Element(NamedTuple):
    """The paper's (i0, i1): `mirror` is 0 or 1, and `turn` counts steps of 360/N degrees."""

    mirror: int
    turn: int


def rotation(angle: float) -> np.ndarray:
    """The 2x2 counter-clockwise rotation, with exact zeros at quarter turns."""
    cos, sin = (0.0 if abs(value) < 1e-12 else value for value in (math.cos(angle), math.sin(angle)))
    return np.array([[cos, -sin], [sin, cos]])


@dataclass(frozen=True)
class Group:
    """C_N, or D_N when `mirrors` is set.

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
        return Group(int(match[2]), match[1] == "d")

    def __str__(self) -> str:
        return f"{'D' if self.mirrors else 'C'}{self.rotations}"

    @property
    def order(self) -> int:
        return self.rotations * (2 if self.mirrors else 1)

    @property
    def elements(self) -> tuple[Element, ...]:
        """All elements, sorted by turn, so that the half turn swaps the two halves of the list."""
        mirrors = (0, 1) if self.mirrors else (0,)
        return tuple(Element(mirror, turn) for turn in range(self.rotations) for mirror in mirrors)

    def holds(self, subgroup: "Group") -> bool:
        return self.rotations % subgroup.rotations == 0 and self.mirrors >= subgroup.mirrors

    def lifted(self, element: Element, subgroup: "Group") -> Element:
        """A subgroup's element, as this group counts its turn."""
        return Element(element.mirror, element.turn * self.rotations // subgroup.rotations)

    def index(self, element: Element) -> int:
        """The position of an element in `elements`."""
        return 2 * element.turn + element.mirror if self.mirrors else element.turn

    def compose(self, second: Element, first: Element) -> Element:
        """The element that does `first`, then `second`."""
        turn = second.turn + (-first.turn if second.mirror else first.turn)
        return Element(second.mirror ^ first.mirror, turn % self.rotations)

    def inverse(self, element: Element) -> Element:
        return element if element.mirror else Element(0, -element.turn % self.rotations)

    def degrees(self, element: Element) -> float:
        return 360 * element.turn / self.rotations

    def matrix(self, element: Element) -> np.ndarray:
        """The 2x2 matrix that moves a point (x, y)."""
        return rotation(math.radians(self.degrees(element))) @ np.diag([(-1) ** element.mirror, 1])

    def keeps_grid(self, element: Element) -> bool:
        """Whether the element maps pixels onto pixels, and so needs no interpolation."""
        return 4 * element.turn % self.rotations == 0

    def label(self, element: Element) -> str:
        return f"{'mirror, ' if element.mirror else ''}{self.degrees(element):.4g}°"
