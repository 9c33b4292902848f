"""Choosing the fixed basis of a steerable kernel: the paper's, from `filtra.py`, or one of its relatives.

Axes: g group element, h component of the other field, c base filter, t weight of a base filter, x tap.

Stored weights are coefficients in these bases, so their order and scale are part of the checkpoint format.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from filtra_cli.errors import InputError
from filtra_cli.limits import MAX_KERNEL_SIZE
from filtra_cli.symmetry import filtra
from filtra_cli.symmetry.copies import INTERPOLATIONS, bandlimited_copies, harmonic_copies, interpolated_copies
from filtra_cli.symmetry.groups import Group
from filtra_cli.symmetry.representations import Irrep, Regular, Representation, matrices

BASES = ("paper", "complete", "harmonic", "orn")

# A fraction of the Gram matrix's largest eigenvalue. It bounds the dual basis where copies are nearly dependent.
_DUAL_DAMPING = 0.02
# Harmonics have norm one, so what Gram-Schmidt leaves below this norm is taken to be dependent on the earlier ones.
_MIN_INDEPENDENT_NORM = 1e-5


@dataclass(frozen=True)
class Basis:
    """Which kernels a layer can learn. The fields are the arguments of `SteerableConv2d`."""

    name: str
    size: int
    interpolation: str = "bilinear"
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        if self.name not in BASES:
            raise InputError(f"The basis is one of {', '.join(BASES)}, not '{self.name}'.")
        interpolations = (*INTERPOLATIONS, "bandlimited")
        if self.interpolation not in interpolations:
            raise InputError(f"The interpolation is one of {', '.join(interpolations)}, not '{self.interpolation}'.")
        if not isinstance(self.size, int) or not 1 <= self.size <= MAX_KERNEL_SIZE:
            raise InputError(f"The kernel size is a whole number from 1 to {MAX_KERNEL_SIZE}, not {self.size}.")


@lru_cache(maxsize=64)
def copies(basis: Basis, group: Group) -> np.ndarray:
    """The spatial factor of kernels into a regular field, shaped (g, t, x)."""
    if basis.name == "harmonic":
        return harmonic_copies(group, basis.size, basis.bandwidth)
    if basis.interpolation == "bandlimited":
        return bandlimited_copies(group, basis.size, basis.bandwidth)
    return interpolated_copies(group, basis.size, basis.interpolation)


@lru_cache(maxsize=64)
def columns(basis: Basis, source: Representation) -> np.ndarray:
    """The channel factor of kernels from `source` into a regular field, shaped (g, h, c)."""
    if basis.name in ("complete", "harmonic"):
        # The full group convolution: a base filter for each component of the source, mixed by ρ_in(g).
        return matrices(source)
    if isinstance(source, Regular) and basis.name == "orn":
        return filtra.circulant(source.group)
    if isinstance(source, Regular):
        return filtra.regular_to_regular(source.group)
    if source.is_trivial:
        return filtra.trivial_to_regular(source.group)
    return filtra.irrep_to_regular(source)


@lru_cache(maxsize=64)
def duals(basis: Basis, group: Group) -> np.ndarray:
    """The dual basis of the copies with Tikhonov damping, shaped (g, t, x).

    An optimiser that works through it learns a filter shape that the copies weaken as fast as any other.
    """
    primal = copies(basis, group)
    gram = np.einsum("gtx,gux->tu", primal, primal) / group.order
    damping = _DUAL_DAMPING * np.linalg.norm(gram, 2) * np.eye(len(gram))
    return np.linalg.inv(gram + damping) @ primal


@lru_cache(maxsize=256)
def between_irreps(basis: Basis, target: Irrep, source: Irrep) -> np.ndarray:
    """Orthonormal kernels between two irreps, shaped (kernel, target, source, x). There may be none.

    The paper has no equation for this pairing. Every basis takes the harmonics here, and makes them steerable by
    averaging over the group (the Reynolds operator).
    """
    group = target.group
    harmonics = harmonic_copies(group, basis.size, basis.bandwidth)
    sums = np.einsum("gac,gbd,gtx->cdtabx", matrices(target), matrices(source), harmonics, optimize=True)
    kernel_shape = sums.shape[3:]
    averages = sums.reshape(-1, math.prod(kernel_shape)) / group.order
    return _gram_schmidt(averages).reshape(-1, *kernel_shape)


def _gram_schmidt(vectors: np.ndarray) -> np.ndarray:
    """Orthonormal rows with the span of the rows given. Unlike an SVD's, they are the same on every machine."""
    orthonormal = np.zeros((0, vectors.shape[1]))
    for vector in vectors:
        for _ in range(2):  # reorthogonalisation: the second pass removes the rounding error of the first
            vector = vector - orthonormal.T @ (orthonormal @ vector)
        norm = np.linalg.norm(vector)
        if norm > _MIN_INDEPENDENT_NORM:
            orthonormal = np.vstack([orthonormal, vector / norm])
    return orthonormal
