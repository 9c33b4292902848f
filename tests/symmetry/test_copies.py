"""The rotated copies of a base filter."""

import numpy as np
import pytest

from filtra_cli.symmetry.copies import bandlimited_copies, tap_positions
from filtra_cli.symmetry.groups import Group


@pytest.mark.parametrize("size", [3, 4, 5, 7])
def test_bandlimited_copies_respond_alike_to_a_rotated_parabola(size):
    group = Group(12, True)
    taps = tap_positions(size)
    responses = []
    for element, copy in zip(group.elements, bandlimited_copies(group, size), strict=True):
        x, y = (taps @ group.matrix(element)).T
        responses.append(copy @ (1 + 2 * x - y + x * x + 3 * x * y))
    assert np.ptp(responses, axis=0).max() < 1e-10
    assert np.ptp(responses[0]) > 1e-10
