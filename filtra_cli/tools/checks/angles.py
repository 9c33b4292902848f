"""Judging a module at the angles that lie off the pixel grid.

Turning an image resamples it, which blurs it, and a network may answer to the blur. So the two images compared are
both turned, half of the angle each way, and are blurred alike. Maps that come out are treated the same.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from filtra_cli.errors import InputError
from filtra_cli.nn import Element, FieldType, Group
from filtra_cli.symmetry.planar import disk, turn

TOLERANCE = 0.3


class AngleErrors(NamedTuple):
    """The worst over the elements, each as a share of how much the outputs of different images differ.

    `resampling` is what two resamplings do to the output with no turn in the end. It is not the module's fault.
    """

    turning: float
    resampling: float


def _turned(x: Tensor, degrees: float, mirror: int = 0) -> Tensor:
    return x if x.dim() == 2 or x.shape[2:] == (1, 1) else turn(x, degrees, bool(mirror), mode="bicubic")


def _share(found: Tensor, expected: Tensor) -> float:
    height, width = expected.shape[2:] if expected.dim() == 4 else (1, 1)
    inside = disk(height, width, margin=min(height, width) / 8)
    share = (((found - expected) * inside).norm() / ((expected - expected.mean(0)) * inside).norm()).item()
    return share if math.isfinite(share) else math.inf


def angle_errors(
    module: Callable[[Tensor], Tensor],
    images: Tensor,
    laws: tuple[FieldType, FieldType],
    group: Group,
    elements: Sequence[Element],
) -> AngleErrors:
    if (images == images[0]).all():
        raise InputError("Judging the other angles needs at least two different images.")

    def run(x: Tensor) -> Tensor:
        return module(x.clone()).cpu().double()

    def mixed(x: Tensor, law: FieldType, element: Element) -> Tensor:
        return law.mix(x, law.group.lifted(element, group))

    turning, resampling, upright = [], [], run(images)
    for element in elements:
        half, mirror = group.degrees(element) / 2, element.mirror
        back = half if mirror else -half  # which the element carries to `half`
        before = _turned(images, back)
        after = run(mixed(_turned(images, half, mirror), laws[0], element))
        expected = mixed(_turned(run(before), half, mirror), laws[1], element)
        turning.append(_share(_turned(after, -half), expected))
        resampling.append(_share(run(_turned(before, -back)), upright))
    return AngleErrors(max(turning), max(resampling))
