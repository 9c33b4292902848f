"""Decoding the objects of an image of any size, a window at a time, so that each comes out once and whole."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from filtra_cli.config.datasets import ObjectRules
from filtra_cli.io.images.raster import Box
from filtra_cli.tasks.objects import measuring
from filtra_cli.tasks.objects.decoding import basins, passes_rules, renumbered
from filtra_cli.tasks.tiles import TiledOutputs, with_progress

FIRST_MARGIN = 48  # around a tile, in pixels of the working resolution
MAX_MARGIN = 1024  # in the image's own pixels. It bounds the memory


class Window(NamedTuple):
    """The objects that belong to one tile."""

    core: Box  # the tile
    box: Box  # the tile with its margin, which `fields` and `ids` cover
    fields: np.ndarray
    ids: np.ndarray
    on_edge: np.ndarray  # for each id, whether the image's edge cuts the object
    partial: int  # how many are only a part of an object that is too large for any window


class _Candidates(NamedTuple):
    """All objects in a box around a tile, before any is dropped."""

    box: Box
    fields: np.ndarray
    ids: np.ndarray
    last_id: int
    is_cut: np.ndarray  # for each id, whether the object reaches from the tile to beyond the box


def _sides_on_image_edge(box: Box, shape: tuple[int, ...]) -> list[bool]:
    """For the top, left, bottom and right."""
    return [box.top == 0, box.left == 0, box.bottom == shape[0], box.right == shape[1]]


def _candidates(outputs: TiledOutputs, core: Box, shrink: int) -> _Candidates:
    """The margin is doubled until every object in the tile is seen whole, or it can grow no more."""
    margin = min(MAX_MARGIN, FIRST_MARGIN * shrink)
    while True:
        box = core.grown(margin, outputs.shape)
        fields = outputs.read(box)
        ids, count = basins(fields, shrink)
        in_tile = measuring.areas(ids[core.within(box)], count) > 0
        inner_sides = [not on_edge for on_edge in _sides_on_image_edge(box, outputs.shape)]
        # The decoding looks `shrink` pixels to each side, so it cannot be trusted any nearer to the box's edge.
        is_cut = in_tile & measuring.touches_edge(ids, count, inner_sides, depth=shrink + 1)
        if not is_cut.any() or margin == MAX_MARGIN:
            return _Candidates(box, fields, ids, count, is_cut)
        margin = min(MAX_MARGIN, 2 * margin)


def _starts_in(region: np.ndarray, ids: np.ndarray, count: int) -> np.ndarray:
    """For each id, whether the object's first pixel in reading order lies in this boolean region."""
    pixels = np.flatnonzero(ids)
    first_pixels = np.full(count + 1, ids.size)  # past the end, for an id that has no pixel
    np.minimum.at(first_pixels, ids.ravel()[pixels], pixels)
    return np.append(region, False)[first_pixels]


def windows(outputs: TiledOutputs, rules: ObjectRules) -> Iterator[Window]:
    """A window for each tile. An object belongs to the tile that has its first pixel."""
    for tile in with_progress(outputs.tiles):
        outputs.discard_above(tile.core.top - MAX_MARGIN)
        box, fields, ids, count, is_cut = _candidates(outputs, tile.core, rules.shrink)
        in_tile = np.zeros(ids.shape, bool)
        in_tile[tile.core.within(box)] = True
        starts_here = _starts_in(in_tile, ids, count)
        ids[is_cut[ids] & ~in_tile] = 0  # what is larger than any window is parted where the tiles meet
        on_edge = measuring.touches_edge(ids, count, _sides_on_image_edge(box, outputs.shape))
        keep = is_cut | (starts_here & passes_rules(ids, count, fields, rules))
        yield Window(tile.core, box, fields, renumbered(ids, keep), np.append(False, on_edge[keep]), int(is_cut.sum()))
