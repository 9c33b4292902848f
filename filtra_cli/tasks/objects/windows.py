"""Decoding the objects of an image of any size, a window at a time, so that each pixel comes out once.

An object comes out whole if every tile that it reaches can see all of it. A longer one has a part in each tile.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from filtra_cli.config.datasets import ObjectRules
from filtra_cli.io.images.raster import Box
from filtra_cli.tasks.objects import measuring
from filtra_cli.tasks.objects.decoding import basins, mean_probabilities, renumbered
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


def _clearance(shrink: int) -> int:
    """How far from a box's edge an object must stay to count as whole. The decoding looks `shrink` pixels ahead."""
    return shrink + 1


def _candidates(outputs: TiledOutputs, core: Box, shrink: int) -> _Candidates:
    """The margin is doubled until every object in the tile is seen whole, or it can grow no more."""
    margin = min(MAX_MARGIN, FIRST_MARGIN * shrink)
    while True:
        box = core.grown(margin, outputs.shape)
        fields = outputs.read(box)
        ids, count = basins(fields, shrink)
        in_tile = measuring.areas(ids[core.within(box)], count) > 0
        inner_sides = [not on_edge for on_edge in _sides_on_image_edge(box, outputs.shape)]
        is_cut = in_tile & measuring.touches_edge(ids, count, inner_sides, depth=_clearance(shrink))
        if not is_cut.any() or margin == MAX_MARGIN:
            return _Candidates(box, fields, ids, count, is_cut)
        margin = min(MAX_MARGIN, 2 * margin)


def _too_long(candidates: _Candidates, outputs: TiledOutputs, shrink: int) -> np.ndarray:
    """For each id, whether any tile that the object reaches fails to see it whole, even with the largest margin.

    All tiles must agree on this. Otherwise one would keep only its part, while another left it the whole object.
    """
    too_long = candidates.is_cut.copy()
    top, left, _, _ = candidates.box
    for object_id, extent in enumerate(ndimage.find_objects(candidates.ids), 1):
        if extent is None:
            continue
        rows, cols = extent
        bounds = Box(top + rows.start, left + cols.start, top + rows.stop, left + cols.stop)
        if max(bounds.shape) + _clearance(shrink) <= MAX_MARGIN:  # nearly all objects
            continue
        needed = bounds.grown(_clearance(shrink), outputs.shape)
        views = [tile.core.grown(MAX_MARGIN, outputs.shape) for tile in outputs.tiles if tile.core.intersection(bounds)]
        too_long[object_id] |= any(view.intersection(needed) != needed for view in views)
    return too_long


def _starts_in(region: np.ndarray, ids: np.ndarray, count: int) -> np.ndarray:
    """For each id, whether the object's first pixel in reading order lies in this boolean region."""
    pixels = np.flatnonzero(ids)
    first_pixels = np.full(count + 1, ids.size)  # past the end, for an id that has no pixel
    np.minimum.at(first_pixels, ids.ravel()[pixels], pixels)
    return np.append(region, False)[first_pixels]


def windows(outputs: TiledOutputs, rules: ObjectRules) -> Iterator[Window]:
    """A window for each tile. A whole object belongs to the tile that has its first pixel."""
    for tile in with_progress(outputs.tiles):
        outputs.discard_above(tile.core.top - MAX_MARGIN)
        yield _window(outputs, tile.core, rules)


def _window(outputs: TiledOutputs, core: Box, rules: ObjectRules) -> Window:
    candidates = _candidates(outputs, core, rules.shrink)
    box, fields, ids, count, _ = candidates
    in_tile = np.zeros(ids.shape, bool)
    in_tile[core.within(box)] = True
    is_part = _too_long(candidates, outputs, rules.shrink)
    large_enough = measuring.areas(ids, count) >= rules.least_area  # a long object's part may be of any size

    ids[is_part[ids] & ~in_tile] = 0
    probable_enough = mean_probabilities(ids, count, fields) >= rules.least_probability
    keep = _starts_in(in_tile, ids, count) & large_enough & probable_enough
    on_edge = measuring.touches_edge(ids, count, _sides_on_image_edge(box, outputs.shape))
    parts = int((keep & is_part).sum())
    return Window(core, box, fields, renumbered(ids, keep), np.append(False, on_edge[keep]), parts)
