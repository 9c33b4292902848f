"""Telling the objects in a mask apart, and giving each its row of a table."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from filtra_cli.config.datasets import IGNORED, MaskCoding
from filtra_cli.data.discovery.mask_counts import single_pieces
from filtra_cli.data.tables.points import Point
from filtra_cli.io.masks.values import Mask, class_table
from filtra_cli.tasks.objects.decoding import EIGHT, renumbered
from filtra_cli.tasks.objects.measuring import centres


class Numbered(NamedTuple):
    """`ids` count from 1, with 0 for the background and -1 for what is ignored. `classes` is the mask's, by id.

    `by_parts` says that the mask had no number for each object, so that those which touch are one.
    """

    ids: np.ndarray
    classes: np.ndarray
    by_parts: bool
    angles: np.ndarray | float = math.nan


def _parts(values: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The connected parts of each value above 0, and the value of each."""
    ids, owners = np.zeros(values.shape, np.int32), [0]
    for value, box in enumerate(ndimage.find_objects(values), 1):
        if box is not None:
            parts, count = ndimage.label(values[box] == value, EIGHT)
            ids[box] += np.where(parts, parts + len(owners) - 1, 0)
            owners += [value] * count
    return ids, owners


def numbered(mask: Mask, coding: MaskCoding) -> Numbered:
    """Numbers that are mostly used for several pieces each are colours that were used again, and name no object."""
    classes, table = mask.classes(coding), class_table(mask.values(coding.space), coding, mask.name)
    drawn = (table > 0) & (table != IGNORED) & (mask.counts > 0)
    if mask.angles is not None:
        ids = np.where(classes == IGNORED, -1, renumbered(mask.codes, drawn))
        return Numbered(ids, np.append(0, table[drawn]), False, np.append(math.nan, mask.angles[drawn]))
    values, by_parts = np.where(classes == IGNORED, 0, classes).astype(np.int32), True
    if coding.rule == "nonzero":
        values = renumbered(mask.codes, drawn)
        by_parts = drawn.sum() == 1 or (drawn.any() and 2 * (~single_pieces(mask)).sum() > drawn.sum())
    ids, owners = _parts(values) if by_parts else (values, [1] * (values.max() + 1))
    ids[classes == IGNORED] = -1
    kinds = np.minimum(owners, len(coding.values) - 1)
    return Numbered(ids, kinds, bool(by_parts and len(owners) - 1 > len(set(owners[1:]))))


def place(points: Sequence[Point], ids: np.ndarray) -> tuple[dict[int, Point], list[Point], list[Point]]:
    """The row of each object, the rows on no object, and the rows that lost to one nearer their object's centre."""
    placed, stray, spare = dict[int, Point](), [], []
    middles = centres(ids, max(0, ids.max())).T if points else np.empty(0)
    for point in points:
        inside = 0 <= point.y <= ids.shape[0] and 0 <= point.x <= ids.shape[1]
        number = int(ids[min(int(point.y), len(ids) - 1), min(int(point.x), ids.shape[1] - 1)]) if inside else 0
        if number <= 0:
            stray.append(point)
        elif placed.setdefault(number, point) is not point:
            placed[number], lost = sorted((placed[number], point), key=lambda p: math.dist(p[1:3], middles[number]))
            spare.append(lost)
    return placed, stray, spare
