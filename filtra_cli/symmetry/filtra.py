"""The kernels of "FILTRA: Rethinking Steerable CNN by Filter Transform", under the paper's equation numbers.

A kernel is steerable if, for every element g of the group,

    K(gx) = ρ_out(g) K(x) ρ_in(g)⁻¹.                                      (13)

Each kernel into a regular field is the product of two fixed factors:

    K[g, h](x) = Σ_c columns[g, h, c] · (copy g of base filter c)(x).

The copies are the paper's K and K̄, (7) and (17); `copies.py` samples them on the pixel grid. The columns say how the
copies meet the input's channels, and are all that differs from one equation to the next. Base filters are learned.

Axes: g group element, h component of the input field, c base filter, t weight of a base filter, x tap.
The paper lists all rotations and then all flips. Here g follows `Group.elements`, which interleaves them, so one
function serves C_N and D_N.
"""

import numpy as np

from filtra_cli.symmetry.groups import Group
from filtra_cli.symmetry.representations import Irrep, Regular, irreps, matrices


def beta(irrep: Irrep) -> np.ndarray:
    """(9), (11): β_jk, shaped (g, irrep.size).

    Row g is (cos kθ, sin kθ), negated if g flips and j is 1. That is the first column of the irrep's matrix ψ_jk(g).
    """
    return matrices(irrep)[:, :, 0]


def fourier_matrix(group: Group) -> np.ndarray:
    """(10), (11): V⁻¹ for C_N and W⁻¹ for D_N, shaped (frequency, g). It splits a regular field into irreps.

    V and W are all the β side by side. They are orthogonal once their columns are normalised, which the paper omits.
    """
    rows = np.concatenate([beta(irrep) for irrep in irreps(group)], axis=1).T
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def trivial_to_regular(group: Group) -> np.ndarray:
    """(19), (20): the columns of K, or of K stacked on K̄. Output channel g is copy g of one base filter."""
    return np.ones((group.order, 1, 1))


def irrep_to_regular(irrep: Irrep) -> np.ndarray:
    """(23), (24): the columns of diag(K) β_k, stacked under D_N on (-1)^j diag(K̄) β_k. There is one base filter."""
    return beta(irrep)[:, :, None]


def regular_to_regular(group: Group) -> np.ndarray:
    """(25), (26): the columns of [K_0→reg ... K_N/2→reg] V⁻¹, or the same with W. Each irrep has a base filter.

    An irrep's part of that product is diag(K) β βᵀ / |cosine|, where `cosine` is the first column of β.
    Row g of β βᵀ is that column permuted by ρ_reg(g), since cos kθ_g cos kθ_h + sin kθ_g sin kθ_h = cos k(θ_h - θ_g).
    """
    cosines = np.stack([beta(irrep)[:, 0] for irrep in irreps(group)], axis=1)
    return matrices(Regular(group)) @ (cosines / np.linalg.norm(cosines, axis=0))


def circulant(group: Group) -> np.ndarray:
    """(27): the columns of the kernel that the paper ascribes to ORN and RotDCF. There is one base filter.

    As printed, circulant(K) is not steerable: a rotation would have to leave its diagonal, κ itself, unchanged. Here
    the copies stand on the diagonal, diag(K), so that a rotation cycles rows, columns and copies together.
    """
    return np.eye(group.order)[:, :, None]


def kernel_basis(columns: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """The kernel that each single weight gives, shaped (g, x, h, c, t), from columns (g, h, c) and copies (g, t, x)."""
    return np.einsum("ghc,gtx->gxhct", columns, copies)


def reverse(basis: np.ndarray) -> np.ndarray:
    """Section 3.4: a `kernel_basis` transposed, shaped (h, x, g, c, t), leads out of the regular field."""
    return basis.swapaxes(0, 2)
