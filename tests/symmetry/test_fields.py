"""Field types."""

import pytest
import torch

from filtra_cli.nn import FieldType


@pytest.mark.parametrize("group", ["c1", "c2", "d1", "d2", "c3", "d4", "d8"])
def test_vectors_move_as_points_do(group):
    vectors = FieldType.vector(group, fields=3)
    x = torch.randn(1, 6, dtype=torch.float64)
    for element in vectors.group.elements:
        expected = torch.from_numpy(vectors.group.matrix(element)) @ x.view(2, 3)
        torch.testing.assert_close(vectors.mix(x, element).view(2, 3), expected)


def test_a_number_of_vectors_cannot_be_taken_for_a_frequency():
    with pytest.raises(TypeError, match="positional"):
        FieldType.vector("d4", 3)
