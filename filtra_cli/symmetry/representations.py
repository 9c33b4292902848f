"""How the channels of one field mix when the image is turned or mirrored."""

import math
from dataclasses import dataclass

import numpy as np

from filtra_cli.errors import InputError
from filtra_cli.symmetry.groups import Element, Group, rotation


@dataclass(frozen=True)
class Regular:
    """One channel for each group element; an element permutes them by left multiplication."""

    group: Group

    @property
    def size(self) -> int:
        return self.group.order

    @property
    def permutes(self) -> bool:
        """Whether every matrix is a permutation, so that any pointwise function keeps the symmetry."""
        return True

    def matrix(self, element: Element) -> np.ndarray:
        group = self.group
        targets = [group.index(group.compose(element, other)) for other in group.elements]
        return np.eye(self.size)[:, targets]

    def __str__(self) -> str:
        return "regular"


@dataclass(frozen=True)
class Irrep:
    """The paper's irreducible representation with mirror frequency `j` and rotation frequency `k`."""

    group: Group
    j: int = 0
    k: int = 0

    def __post_init__(self) -> None:
        if self.j not in range(1 + self.group.mirrors) or self.k not in range(self.group.rotations // 2 + 1):
            raise InputError(
                f"{self.group} has no irrep ({self.j}, {self.k}): j is "
                f"{'0 or 1' if self.group.mirrors else '0'} and k is 0 to {self.group.rotations // 2}."
            )

    @property
    def size(self) -> int:
        return 1 if 2 * self.k % self.group.rotations == 0 else 2

    @property
    def permutes(self) -> bool:
        return self.j == 0 and self.k == 0

    def matrix(self, element: Element) -> np.ndarray:
        steps = self.k * element.turn % self.group.rotations
        turn = rotation(2 * math.pi * steps / self.group.rotations)
        full = turn @ np.diag([1, (-1) ** element.mirror]) * (-1) ** (self.j * element.mirror)
        return full[: self.size, : self.size]

    def __str__(self) -> str:
        return "trivial" if self.permutes else f"irrep({self.j}, {self.k})"


class Aliased(Irrep):
    """A frequency above N/2. It is the irrep N - k, turning the other way."""

    def __post_init__(self) -> None:
        pass


Representation = Regular | Irrep


def irreps(group: Group) -> list[Irrep]:
    """Every (j, k), in the order of the paper's regular-to-regular kernel."""
    return [Irrep(group, j, k) for j in range(1 + group.mirrors) for k in range(group.rotations // 2 + 1)]


def matrices(representation: Representation) -> np.ndarray:
    """The matrix of every group element, shaped (order, size, size)."""
    return np.stack([representation.matrix(element) for element in representation.group.elements])


def fourier_matrix(group: Group) -> np.ndarray:
    """The orthogonal matrix from a regular field's components to its frequencies, shaped (frequency, element)."""
    rows = np.concatenate([matrices(irrep)[:, :, 0] for irrep in irreps(group)], 1).T
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
