"""Warping images."""

import torch
from helpers import relative_error
from torch.utils._python_dispatch import TorchDispatchMode

from filtra_cli.symmetry.planar import sharp_warp

QUARTER_TURN = torch.tensor([[[0.0, 1, 0], [-1, 0, 0]]])


def test_a_sharp_quarter_turn_moves_whole_pixels():
    for side in (9, 513):  # with and without the finer copy
        image = torch.rand(1, 1, side, side)
        assert relative_error(sharp_warp(image, QUARTER_TURN), image.rot90(1, (2, 3))) < 1e-3


def test_a_sharp_warp_builds_its_matrices_once():
    operations = []

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            operations.append(func.__name__)
            return func(*args, **kwargs or {})

    image = torch.rand(1, 1, 11, 13)
    sharp_warp(image, QUARTER_TURN)
    with Record():
        sharp_warp(image, QUARTER_TURN)
    assert "grid_sampler_2d.default" in operations
    assert "cos.default" not in operations
