"""Decoding the objects of an image of any size, a window at a time, so that each comes out once and whole."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from filtra_cli.config.datasets import ObjectRules
from filtra_cli.io.images.raster import Box
from filtra_cli.tasks.objects import measuring
from filtra_cli.tasks.objects.decoding import basins, renumbered, worth_keeping
from filtra_cli.tasks.tiles import Fields, in_turn

_MARGIN, MOST_MARGIN = 48, 1024  # pixels around a tile: at first, in the network's own, and at the most


class Window(NamedTuple):
    """`ids` has the objects that start in `own`, and `on_edge` those at the image's edge. `cut` counts broken ones."""

    own: Box
    box: Box
    fields: np.ndarray
    ids: np.ndarray
    on_edge: np.ndarray
    cut: int


def windows(source: Fields, rules: ObjectRules) -> Iterator[Window]:
    """An object belongs to the tile that has its first pixel. The margin grows until all in the tile are seen whole."""
    shape = source.scene.shape
    for _, own in in_turn(source.tiles):
        source.forget(own.top - MOST_MARGIN)
        margin = min(MOST_MARGIN, _MARGIN * rules.shrink)
        while True:
            fields = source.read(box := own.grown(margin, shape))
            (ids, count), outer = basins(fields, rules.shrink), np.equal(box, (0, 0, *shape))
            present = measuring.areas(ids[own.within(box)], count) > 0
            cut = present & measuring.touches_edge(ids, count, (~outer).tolist(), rules.shrink + 1)
            if not cut.any() or margin == MOST_MARGIN:
                break
            margin = min(MOST_MARGIN, 2 * margin)
        pixels, first, mine = np.flatnonzero(ids), np.full(count + 1, ids.size), np.zeros(ids.shape, bool)
        np.minimum.at(first, ids.ravel()[pixels], pixels)
        mine[own.within(box)] = True
        ids[cut[ids] & ~mine] = 0  # what is larger than any window is parted where the tiles meet
        on_edge = measuring.touches_edge(ids, count, outer.tolist())
        keep = cut | (np.append(mine, False)[first] & worth_keeping(ids, count, fields[0], rules))
        yield Window(own, box, fields, renumbered(ids, keep), np.append(False, on_edge[keep]), int(cut.sum()))
