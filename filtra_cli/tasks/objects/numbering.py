"""Telling the objects in a mask apart."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from filtra_cli.config.datasets import IGNORED, MaskCoding
from filtra_cli.data.discovery.mask_counts import single_pieces
from filtra_cli.io.masks.values import Mask, class_table
from filtra_cli.tasks.objects.decoding import EIGHT_CONNECTED, renumbered


class MaskObjects(NamedTuple):
    ids: np.ndarray  # a label image: objects from 1, 0 for the background and -1 for what is ignored
    classes: np.ndarray  # the mask's class index for each id, from 0
    from_components: bool  # the mask did not number its objects, so those that touch have become one
    angles: np.ndarray | float = math.nan  # for each id, if the objects were drawn as polygons

    @property
    def last_id(self) -> int:
        return len(self.classes) - 1


def _connected_components(values: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """A label image of the connected components of each value above 0, and the value of each id."""
    ids = np.zeros(values.shape, np.int32)
    value_of_id = [0]
    for value, box in enumerate(ndimage.find_objects(values), 1):
        if box is None:
            continue
        components, count = ndimage.label(values[box] == value, EIGHT_CONNECTED)
        last_id = len(value_of_id) - 1
        ids[box] += np.where(components, components + last_id, 0)
        value_of_id += [value] * count
    return ids, value_of_id


def _values_are_instances(mask: Mask, is_foreground: np.ndarray) -> bool:
    """Whether each foreground value is one object. If most have several pieces, they are colours that were reused."""
    count = is_foreground.sum()
    if count == 0:
        return True
    if count == 1:
        return False
    in_several_pieces = (~single_pieces(mask)).sum()
    return 2 * in_several_pieces <= count


def mask_objects(mask: Mask, coding: MaskCoding) -> MaskObjects:
    """The objects of a mask: its polygons, its instance numbers, or else its connected components."""
    pixel_classes = mask.classes(coding)
    ignored = pixel_classes == IGNORED
    # These two have an entry for each distinct value of the mask, which `mask.codes` indexes.
    value_classes = class_table(mask.values(coding.space), coding, mask.name)
    is_foreground = (value_classes > 0) & (value_classes != IGNORED) & (mask.counts > 0)

    if mask.angles is not None:  # drawn from polygons, with a value for each
        ids = np.where(ignored, -1, renumbered(mask.codes, is_foreground))
        classes = np.append(0, value_classes[is_foreground])
        angles = np.append(math.nan, mask.angles[is_foreground])
        return MaskObjects(ids, classes, from_components=False, angles=angles)

    if coding.rule == "nonzero":
        values = renumbered(mask.codes, is_foreground)
        are_instances = _values_are_instances(mask, is_foreground)
    else:
        values = np.where(ignored, 0, pixel_classes).astype(np.int32)
        are_instances = False

    if are_instances:
        ids = values
        value_of_id = [1] * (values.max() + 1)
        from_components = False
    else:
        ids, value_of_id = _connected_components(values)
        object_values = value_of_id[1:]
        from_components = len(set(object_values)) < len(object_values)  # a value was cut into several objects
    ids[ignored] = -1
    classes = np.minimum(value_of_id, len(coding.values) - 1)
    return MaskObjects(ids, classes, from_components)
