"""Fixed bases of steerable kernels, which obey K(gx) = ρ_out(g) K(x) ρ_in(g)⁻¹.

Axes: g group element, h component of the other field, c base filter, t weight of a base filter, x tap.

Stored weights are coefficients in these bases, so their order and scale are part of the checkpoint format.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from filtra_cli.errors import InputError
from filtra_cli.limits import MAX_KERNEL_SIZE
from filtra_cli.symmetry.copies import INTERPOLATIONS, bandlimited_copies, harmonic_copies, interpolated_copies
from filtra_cli.symmetry.groups import Group
from filtra_cli.symmetry.representations import Irrep, Representation, irreps, matrices

BASES = ("paper", "complete", "harmonic")


@dataclass(frozen=True)
class Basis:
    """Which kernels a layer can learn."""

    name: str
    size: int
    interpolation: str = "bilinear"
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        if self.name not in BASES:
            raise InputError(f"The basis is one of {', '.join(BASES)}, not '{self.name}'.")
        if self.interpolation not in (known := (*INTERPOLATIONS, "bandlimited")):
            raise InputError(f"The interpolation is one of {', '.join(known)}, not '{self.interpolation}'.")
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
def duals(basis: Basis, group: Group) -> np.ndarray:
    """The copies' dual basis, damped where they are nearly dependent. With it, weak shapes learn as fast as any."""
    shapes = copies(basis, group)
    gram = np.einsum("gtx,gux->tu", shapes, shapes) / len(shapes)
    return np.linalg.inv(gram + 0.02 * np.linalg.norm(gram, 2) * np.eye(len(gram))) @ shapes


@lru_cache(maxsize=64)
def columns(basis: Basis, source: Representation) -> np.ndarray:
    """The channel factor of kernels from `source` into a regular field, shaped (g, h, c).

    K[g, h](x) = Σ_c columns[g, h, c] · (copy g of base filter c)(x). The complete bases have a base filter
    for each component of the source. The paper has one for each irrep in it, met by the cosine column alone.
    """
    if basis.name != "paper":
        return matrices(source)
    if isinstance(source, Irrep):
        return matrices(source)[:, :, :1]
    cosines = np.stack([matrices(irrep)[:, 0, 0] for irrep in irreps(source.group)], 1)
    return matrices(source) @ (cosines / np.linalg.norm(cosines, axis=0))


@lru_cache(maxsize=256)
def between_irreps(basis: Basis, target: Irrep, source: Irrep) -> np.ndarray:
    """Orthonormal kernels between two irreps, shaped (kernel, target, source, x); there may be none.

    The paper has no equation for this pairing, so every basis averages the harmonics over the group here.
    Gram-Schmidt in a fixed order gives the same result on every machine, which an SVD would not.
    """
    harmonics = harmonic_copies(target.group, basis.size, basis.bandwidth)
    averages = np.einsum("gac,gbd,gtx->cdtabx", matrices(target), matrices(source), harmonics, optimize=True)
    shape = averages.shape[3:]
    kept = np.zeros((0, int(np.prod(shape))))
    for candidate in averages.reshape(-1, kept.shape[1]) / target.group.order:
        for _ in range(2):
            candidate = candidate - kept.T @ (kept @ candidate)
        if (norm := np.linalg.norm(candidate)) > 1e-5:
            kept = np.vstack([kept, candidate / norm])
    return kept.reshape(-1, *shape)
