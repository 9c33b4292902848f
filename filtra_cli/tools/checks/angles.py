"""Testing a module at the angles that do not map the pixel grid onto itself.

Rotating an image resamples it, which blurs it, and a network may respond to the blur. So both of the images that are
compared are rotated, by half of the angle each way, and are blurred alike. Output maps are treated in the same way.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from filtra_cli.errors import InputError
from filtra_cli.models.layerwise import interior
from filtra_cli.nn import Element, FieldType, Group
from filtra_cli.symmetry.planar import rotate

TOLERANCE = 0.3  # the default of `--all-angles`; at 1, a rotation matters as much as another image would


class AngleErrors(NamedTuple):
    """The worst errors over the group elements, as fractions of how much the outputs of different images differ.

    Attributes:
        rotation: The equivariance error.
        resampling: The effect of rotating the input and rotating it back. It is no fault of the module.
    """

    rotation: float
    resampling: float


def _rotate(x: Tensor, degrees: float, flip: bool = False) -> Tensor:
    """Flip if asked, then rotate the pixels, if `x` has any."""
    if x.dim() == 2 or x.shape[2:] == (1, 1):
        return x
    return rotate(x, degrees, flip, mode="bicubic")


def _relative_error(actual: Tensor, expected: Tensor) -> float:
    """The L2 distance between two batches of outputs, over that of the expected outputs from their mean."""
    mask = interior(expected)
    difference = ((actual - expected) * mask).norm()
    variation = ((expected - expected.mean(0)) * mask).norm()
    error = (difference / variation).item()
    return error if math.isfinite(error) else math.inf


def angle_errors(
    module: Callable[[Tensor], Tensor],
    images: Tensor,
    in_type: FieldType,
    out_type: FieldType,
    group: Group,
    elements: Sequence[Element],
) -> AngleErrors:
    """The errors of `module` on a batch of different images, under these elements of `group`."""
    if (images == images[0]).all():
        raise InputError("Judging the other angles needs at least two different images.")

    def run(x: Tensor) -> Tensor:
        return module(x.clone()).cpu().double()

    def mix_channels(x: Tensor, field_type: FieldType, element: Element) -> Tensor:
        return field_type.mix(x, field_type.group.lifted(element, group))

    upright_output = run(images)
    rotation_errors = []
    resampling_errors = []
    for element in elements:
        flip = bool(element.mirror)
        half_angle = group.degrees(element) / 2
        # The element takes an image at `start_angle` to one at `half_angle`.
        start_angle = half_angle if flip else -half_angle
        start_images = _rotate(images, start_angle)
        end_images = mix_channels(_rotate(images, half_angle, flip), in_type, element)

        # Both outputs are compared at the angle 0, so that each has been resampled once.
        actual = _rotate(run(end_images), -half_angle)
        expected = mix_channels(_rotate(run(start_images), half_angle, flip), out_type, element)
        rotation_errors.append(_relative_error(actual, expected))

        round_trip_output = run(_rotate(start_images, -start_angle))
        resampling_errors.append(_relative_error(round_trip_output, upright_output))
    return AngleErrors(max(rotation_errors), max(resampling_errors))
