"""Expanded filters against the kernel constraint and the paper's boxed equations, both written out anew here."""

import math
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, circulant

from filtra_cli.nn import FieldType, Group, SteerableConv2d
from filtra_cli.symmetry import filtra

REGULAR = "regular"


def elements(name):
    """(i0, i1) in the paper's order: all rotations, then all flips."""
    return list(product(range(2 if name[0] == "d" else 1), range(int(name[1:]))))


def representations(name):
    return [REGULAR, *product(range(2 if name[0] == "d" else 1), range(int(name[1:]) // 2 + 1))]


def field(name, representation):
    return FieldType.regular(name) if representation == REGULAR else FieldType.irrep(name, *representation)


def rho(name, representation, i0, i1):
    n = int(name[1:])
    if representation == REGULAR:
        roll = np.roll(np.eye(n), i1, 0)
        if name[0] == "c":
            return roll
        flip = np.flipud(np.roll(np.eye(n), -i1 - 1, 0))
        return np.kron([[0, 1], [1, 0]], flip) if i0 else np.kron(np.eye(2), roll)
    j, k = representation
    if k == 0 or 2 * k == n:
        return np.array([[(-1.0) ** (j * i0 + (i1 if k else 0))]])
    c = math.cos(2 * math.pi * k * i1 / n)
    s = math.sin(2 * math.pi * k * i1 / n)
    return np.array([[c, -s], [s, c]]) @ np.diag([1, (-1) ** i0]) * (-1) ** (j * i0)


def filter_in_paper_order(layer, name, source, target):
    weight = layer.expanded_weight().detach().numpy()
    for axis, representation in enumerate((target, source)):
        if representation == REGULAR and name[0] == "d":
            weight = weight.take([2 * i1 + i0 for i0, i1 in elements(name)], axis)
    return weight


def constraint_error(kernel, name, source, target):
    """The worst violation over the elements that map the grid onto itself."""
    n = int(name[1:])
    worst = 0
    for i0, i1 in elements(name):
        if 4 * i1 % n == 0:
            moved = np.rot90(kernel[..., ::-1] if i0 else kernel, 4 * i1 // n, (2, 3))
            mixed = np.einsum("ab,bcyx,dc->adyx", rho(name, target, i0, i1), moved, rho(name, source, i0, i1))
            worst = max(worst, np.abs(mixed - kernel).max())
    return worst / np.abs(kernel).max()


@st.composite
def pairings(draw):
    name = draw(st.sampled_from("cd")) + str(draw(st.integers(1, 32)))
    other = draw(st.sampled_from(representations(name)))
    return (name, other, REGULAR) if draw(st.booleans()) else (name, REGULAR, other)


@pytest.mark.parametrize("basis", ["paper", "complete", "harmonic", "orn"])
@given(pairings(), st.integers(1, 9), st.sampled_from(["bilinear", "nearest", "bicubic", "gaussian"]))
def test_filters_obey_the_constraint(basis, pairing, size, interpolation):
    name, source, target = pairing
    layer = SteerableConv2d(field(name, source), field(name, target), size, basis=basis, interpolation=interpolation)
    assert constraint_error(filter_in_paper_order(layer.double(), *pairing), *pairing) < 1e-12


@pytest.mark.parametrize("name", ["c1", "c4", "d2", "d3", "d4"])
def test_filters_between_irreps_obey_the_constraint(name):
    for source, target in product(representations(name)[1:], repeat=2):
        layer = SteerableConv2d(field(name, source), field(name, target), 7, bandwidth=3).double()
        assert constraint_error(filter_in_paper_order(layer, name, source, target), name, source, target) < 1e-12


def test_the_constraint_check_can_fail():
    assert constraint_error(np.random.default_rng(0).normal(size=(4, 4, 3, 3)), "c4", REGULAR, REGULAR) > 0.1


@pytest.mark.parametrize(("source", "target"), [((0, 0), REGULAR), ((1, 1), REGULAR), (REGULAR, REGULAR)])
def test_nearest_3x3_obeys_the_constraint_at_45_degrees(source, target):
    layer = SteerableConv2d(field("d8", source), field("d8", target), 3, interpolation="nearest").double()
    kernel = filter_in_paper_order(layer, "d8", source, target)
    ring = kernel[..., [0, 1, 2, 2, 2, 1, 0, 0], [0, 0, 0, 1, 2, 2, 2, 1]]  # counter-clockwise
    mixed = np.einsum("ab,bct,dc->adt", rho("d8", target, 0, 1), ring, rho("d8", source, 0, 1))
    np.testing.assert_allclose(np.roll(ring, -1, -1), mixed, atol=1e-12)


def kappa(base, angle_of):
    """The base filter read at (r, angle_of(φ)), bilinearly and within the disk. φ is measured from up."""
    size = len(base)
    half = (len(base) - 1) / 2
    result = np.zeros_like(base)
    for row, column in product(range(size), repeat=2):
        x = column - half
        y = half - row
        radius = math.hypot(x, y)
        angle = angle_of(math.atan2(-x, y))
        at_row = half - radius * math.cos(angle)
        at_column = half - radius * math.sin(angle)
        for r, c in product(range(size), repeat=2):
            tap_weight = max(0, 1 - abs(r - at_row)) * max(0, 1 - abs(c - at_column))
            result[row, column] += base[r, c] * tap_weight * (radius <= size / 2)
    return result


def beta(n, k):
    theta = 2 * np.pi * np.arange(n) / n
    return np.stack([np.cos(k * theta)] + ([] if k == 0 or 2 * k == n else [np.sin(k * theta)]), 1)


def boxed_irrep(base, name, j, k):
    n = int(name[1:])
    thetas = 2 * np.pi * np.arange(n) / n
    rotated = np.stack([kappa(base, lambda phi, theta=theta: phi - theta) for theta in thetas])
    cyclic = rotated[:, None] * beta(n, k)[:, :, None, None]
    if name[0] == "c":
        return cyclic
    flipped = np.stack([kappa(base, lambda phi, theta=theta: theta - phi) for theta in thetas])
    return np.concatenate([cyclic, (-1) ** j * flipped[:, None] * beta(n, k)[:, :, None, None]])


def boxed_regular(bases, name):
    n = int(name[1:])
    v = np.concatenate([beta(n, k) for k in range(n // 2 + 1)], 1)
    w = v if name[0] == "c" else np.block([[v, v], [v, -v]])
    blocks = [
        boxed_irrep(base, name, *representation)
        for base, representation in zip(bases, representations(name)[1:], strict=True)
    ]
    return np.einsum("gcyx,ch->ghyx", np.concatenate(blocks, 1), np.linalg.inv(w / np.linalg.norm(w, axis=0)))


@pytest.mark.parametrize(
    ("name", "size"), [("c8", 5), ("d8", 5), ("c5", 3), ("d3", 3), ("d6", 2), ("d1", 3), ("c2", 1)]
)
def test_the_paper_basis_is_the_boxed_equations(name, size):
    for representation, transposed in product(representations(name), (False, True)):
        source, target = (REGULAR, representation) if transposed else (representation, REGULAR)
        layer = SteerableConv2d(field(name, source), field(name, target), size, basis="paper").double()
        bases = layer.kernels[0].weight.detach().numpy().reshape(-1, size, size)
        expected = (
            boxed_regular(bases, name) if representation == REGULAR else boxed_irrep(bases[0], name, *representation)
        )
        expected = expected.swapaxes(0, 1) if transposed and representation != REGULAR else expected
        np.testing.assert_allclose(filter_in_paper_order(layer, name, source, target), expected, atol=1e-12)


@pytest.mark.parametrize(("name", "paper", "complete"), [("c8", 5, 8), ("d8", 10, 16)])
def test_base_filters_for_each_pair_of_fields(name, paper, complete):
    regular = FieldType.regular(name)
    for basis, count in (("paper", paper), ("complete", complete), ("orn", 1)):
        assert SteerableConv2d(regular, regular, 5, basis=basis).kernels[0].weight.numel() == 25 * count


def test_the_complete_basis_spans_every_d4_kernel():
    """The constraint ties entries together in orbits of 8, so 8·8·9 entries leave 72 free."""
    layer = SteerableConv2d(FieldType.regular("d4"), FieldType.regular("d4"), 3).double()
    samples = []
    for _ in range(90):
        layer.reset_parameters()
        samples.append(layer.expanded_weight().flatten())
    assert torch.linalg.matrix_rank(torch.stack(samples)) == 72


@pytest.mark.parametrize("name", ["c5", "c8", "d3", "d8"])
def test_the_fourier_matrix_splits_a_regular_field_into_irreps(name):
    order = [2 * i1 + i0 if name[0] == "d" else i1 for i0, i1 in elements(name)]
    fourier = filtra.fourier_matrix(Group.parse(name))[:, order]
    for element in elements(name):
        irreps = block_diag(*(rho(name, irrep, *element) for irrep in representations(name)[1:]))
        np.testing.assert_allclose(fourier.T @ irreps @ fourier, rho(name, REGULAR, *element), atol=1e-12)


@pytest.mark.parametrize("name", ["c8", "d8"])
def test_the_orn_basis_has_the_copies_on_its_diagonal(name):
    layer = SteerableConv2d(field(name, REGULAR), field(name, REGULAR), 5, basis="orn").double()
    copies = boxed_irrep(layer.kernels[0].weight.detach().numpy().reshape(5, 5), name, 0, 0)
    expected = copies * np.eye(len(copies))[:, :, None, None]
    np.testing.assert_allclose(filter_in_paper_order(layer, name, REGULAR, REGULAR), expected, atol=1e-12)


def test_the_circulant_as_printed_is_not_steerable():
    copies = boxed_irrep(np.random.default_rng(0).normal(size=(3, 3)), "c4", 0, 0)[:, 0]
    assert constraint_error(copies[circulant(np.arange(4))], "c4", REGULAR, REGULAR) > 0.1
