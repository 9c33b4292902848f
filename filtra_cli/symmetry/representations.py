"""Representations: how the channels of one field mix when the image is rotated or flipped."""

import math
from dataclasses import dataclass
from typing import final

import numpy as np

from filtra_cli.errors import InputError
from filtra_cli.symmetry.groups import Element, Group, rotation


@final
@dataclass(frozen=True)
class Regular:
    """The paper's (4) and (5): one channel for each group element, permuted by left multiplication."""

    group: Group

    @property
    def size(self) -> int:
        """The number of channels in a field."""
        return self.group.order

    @property
    def permutes(self) -> bool:
        """Whether every matrix is a permutation, so that any pointwise function keeps the symmetry."""
        return True

    def matrix(self, element: Element) -> np.ndarray:
        """The permutation that sends channel h to channel g·h, where g is `element`."""
        group = self.group
        targets = [group.index(group.compose(element, other)) for other in group.elements]
        return np.eye(self.size)[:, targets]

    def __str__(self) -> str:
        return "regular"


@dataclass(frozen=True)
class Irrep:
    """The paper's (8): the irreducible representation ψ_jk, with flip frequency `j` and rotation frequency `k`."""

    group: Group
    j: int = 0
    k: int = 0

    def __post_init__(self) -> None:
        if self.j not in _flip_frequencies(self.group) or self.k not in _rotation_frequencies(self.group):
            valid_j = "0 or 1" if self.group.mirrors else "0"
            raise InputError(
                f"{self.group} has no irrep ({self.j}, {self.k}): j is {valid_j} "
                f"and k is 0 to {self.group.rotations // 2}."
            )

    @property
    def size(self) -> int:
        """The number of channels in a field: one where k is 0 or N/2, and otherwise two."""
        return 1 if 2 * self.k % self.group.rotations == 0 else 2

    @property
    def is_trivial(self) -> bool:
        """Whether the field is a scalar, which no element changes."""
        return self.j == 0 and self.k == 0

    @property
    def permutes(self) -> bool:
        """Whether every matrix is a permutation, so that any pointwise function keeps the symmetry."""
        return self.is_trivial

    def matrix(self, element: Element) -> np.ndarray:
        """A rotation by k times the element's angle, after any flip, which negates y, or for j = 1 negates x."""
        steps = self.k * element.turn % self.group.rotations
        angle = 2 * math.pi * steps / self.group.rotations
        flip = np.diag([1, (-1) ** element.mirror])
        sign = (-1) ** (self.j * element.mirror)
        matrix = rotation(angle) @ flip * sign
        return matrix[: self.size, : self.size]

    def __str__(self) -> str:
        return "trivial" if self.is_trivial else f"irrep({self.j}, {self.k})"


@final
class Aliased(Irrep):
    """A frequency k above N/2. It is the irrep N - k, rotating the other way."""

    def __post_init__(self) -> None:
        """Skip the check that k is at most N/2."""


Representation = Regular | Irrep


def _flip_frequencies(group: Group) -> range:
    return range(2 if group.mirrors else 1)


def _rotation_frequencies(group: Group) -> range:
    return range(group.rotations // 2 + 1)


def irreps(group: Group) -> list[Irrep]:
    """Every (j, k), in the order of the paper's regular-to-regular kernel."""
    return [Irrep(group, j, k) for j in _flip_frequencies(group) for k in _rotation_frequencies(group)]


def matrices(representation: Representation) -> np.ndarray:
    """The matrix of every group element, shaped (order, size, size)."""
    return np.stack([representation.matrix(element) for element in representation.group.elements])
