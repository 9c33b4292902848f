"""From the pixel codes of transformed crops to the targets of the loss.

A target is shaped (batch, 7, y, x). Its first five channels are where `channels.py` has them in the output:

    0       1 in an object, and otherwise 0
    1, 2    the arrow as a unit vector, or zero if there is none
    3, 4    the heading as a unit vector, or zero if it is unknown
    5       the class index, or -1 if it is unknown
    6       the weight of channel 0 in the loss
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from filtra_cli.config.datasets import IGNORED
from filtra_cli.data.augment import Transforms, send
from filtra_cli.data.cache.scenes import LabelledScene
from filtra_cli.tasks.objects.pixel_codes import (
    ANGLE_COLUMN,
    ARROW_BITS,
    ARROW_CODES,
    CLASS_COLUMN,
    UNCERTAIN,
    UNLABELLED,
    arrow_degrees,
)
from filtra_cli.tasks.shared.angles import unit_vectors

CLASS_INDEX = 5
WEIGHT = 6
UNKNOWN_CLASS = -1
# Unlabelled pixels count as background, but so little that a drawn object outweighs some tens that are not drawn.
# With no weight at all, nothing would keep wide stretches of background from becoming objects.
_UNLABELLED_WEIGHT = 0.03


def _lookup_table(objects: np.ndarray, degrees: float, flipped: bool, period: int) -> np.ndarray:
    """Rows of (x, y, class) for a crop that was flipped and then rotated: one for each arrow code, then each id."""
    sign = -1 if flipped else 1
    arrow_rows = np.zeros((ARROW_CODES, 3))
    arrow_rows[:, :2] = np.nan_to_num(unit_vectors(sign * arrow_degrees() + degrees))
    background_row = np.array([[0, 0, UNKNOWN_CLASS]])
    headings = np.nan_to_num(unit_vectors(sign * objects[1:, ANGLE_COLUMN] + degrees, period))
    classes = np.nan_to_num(objects[1:, CLASS_COLUMN], nan=UNKNOWN_CLASS)
    return np.vstack([arrow_rows, background_row, np.column_stack([headings, classes])])


def object_targets(codes: Tensor, scenes: Sequence[LabelledScene], transforms: Transforms, period: int) -> Tensor:
    """`codes` is shaped (batch, y, x). The CPU computes only small tables, which are indexed on the device."""
    tables = []
    for scene, degrees, flipped in zip(scenes, np.degrees(transforms.angle), transforms.mirror, strict=True):
        assert scene.table is not None
        tables.append(_lookup_table(scene.table, degrees, flipped, period))
    lengths = torch.tensor([len(table) for table in tables])
    starts = send(lengths.cumsum(0) - lengths, codes.device).view(-1, 1, 1)
    lookup = send(torch.from_numpy(np.vstack(tables)).float(), codes.device)

    ids = codes.long() >> ARROW_BITS
    in_object = ids.sign()
    is_counted = (codes != IGNORED) & (codes != UNCERTAIN)
    weights = torch.where(codes == UNLABELLED, _UNLABELLED_WEIGHT, is_counted.float())
    arrow_codes = (codes & (ARROW_CODES - 1)) * in_object
    arrows = lookup[starts + arrow_codes, :2]
    heading_and_class = lookup[starts + ARROW_CODES + ids]
    channels = [in_object[..., None], arrows, heading_and_class, weights[..., None]]
    return torch.cat(channels, -1).movedim(-1, 1).contiguous()
