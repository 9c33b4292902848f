"""Objects that are longer than a window's margin."""

import numpy as np
import pytest

from filtra_cli.config.datasets import ObjectRules
from filtra_cli.io.images.raster import Box
from filtra_cli.tasks.objects import windows
from filtra_cli.tasks.objects.arrows import inward
from filtra_cli.tasks.shared.angles import unit_vectors
from filtra_cli.tasks.tiles import Tile

MARGIN = 32
PROBABILITY = 0.9


class IdealOutputs:
    """The fields of a label image, in place of a network's, in tiles of 40 pixels a side."""

    def __init__(self, ids):
        logits = np.where(ids > 0, np.log(PROBABILITY / (1 - PROBABILITY)), -9)
        arrows = np.moveaxis(np.nan_to_num(unit_vectors(inward(ids))), 2, 0)
        self.fields = np.concatenate([logits[None], arrows]).astype(np.float32)
        self.shape = ids.shape
        self.tiles = [Tile(cell, cell) for cell in Box(0, 0, *ids.shape).cells(40)]

    def read(self, box):
        return self.fields[:, *box.slices]

    def discard_above(self, row):
        pass


def decoded(ids, min_probability=0.0):
    """How many objects cover each pixel, and how many there are."""
    coverage = np.zeros(ids.shape, int)
    count = 0
    for window in windows.windows(IdealOutputs(ids), ObjectRules(least_area=10, least_probability=min_probability)):
        coverage[window.box.slices] += window.ids > 0
        count += window.ids.max()
    return coverage, count


def bar(start, length):
    ids = np.zeros((9, 160), np.int32)
    ids[2:7, start : start + length] = 1
    return ids


@pytest.fixture(autouse=True)
def small_margins(monkeypatch):
    monkeypatch.setattr(windows, "FIRST_MARGIN", 8)
    monkeypatch.setattr(windows, "MAX_MARGIN", MARGIN)


@pytest.mark.parametrize("start", [0, 10, 39])
@pytest.mark.parametrize("upright", [False, True])
def test_each_pixel_of_a_bar_of_any_length_comes_out_once(start, upright):
    for length in (20, *range(MARGIN - 3, MARGIN + 4), 45, 70, 110):
        ids = bar(start, length).T if upright else bar(start, length)
        coverage, _ = decoded(ids)
        assert np.array_equal(coverage, ids), length


def test_a_long_bar_stays_whole_if_all_its_tiles_see_it_whole():
    assert decoded(bar(15, 50))[1] == 1
    assert decoded(bar(15, 100))[1] == 3


def test_parts_obey_the_minimum_probability():
    assert decoded(bar(15, 100), PROBABILITY - 0.01)[1] == 3
    assert decoded(bar(15, 100), PROBABILITY + 0.01)[1] == 0
