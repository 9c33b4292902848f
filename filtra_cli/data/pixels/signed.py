"""The scaling of channels that rotate or change sign with the image, as `data.inputs` declares them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from filtra_cli.config.datasets import DataSpec, Scaling
from filtra_cli.data.pixels.extents import Extent
from filtra_cli.errors import InputError
from filtra_cli.symmetry.inputs import InputFields

_UNSIGNED_WHITES = (255, 65535)  # the `Extent.white` of unsigned integer types


def _symmetric_scaling(scaling: Scaling, inputs: InputFields) -> Scaling:
    """Each signed field gets one range about zero, which holds its longest vector at any angle. Its fill is zero."""
    low, high, fill = np.array([scaling.low, scaling.high, scaling.fill])
    for _, channels in inputs.signed_fields:
        largest_components = np.maximum(np.abs(low[channels]), np.abs(high[channels]))
        radius = np.linalg.norm(largest_components)
        low[channels] = -radius
        high[channels] = radius
        fill[channels] = 0
    return Scaling(tuple(low.tolist()), tuple(high.tolist()), tuple(fill.tolist()))


def with_input_fields(spec: DataSpec, kinds: tuple[str, ...], extents: Iterable[Extent]) -> DataSpec:
    """A new run's spec, with a scaling that keeps the symmetry of these fields. `extents` are the training images'."""
    inputs = InputFields(kinds, spec.channels)
    if inputs.all_scalar:
        return spec
    for extent in extents:
        if len(extent.low) != spec.channels:
            raise InputError(
                f"data.inputs describes {spec.channels} channel(s), but a training image has {len(extent.low)}."
            )
        if extent.white in _UNSIGNED_WHITES:
            raise InputError(
                f"data.inputs lists a {inputs.signed_fields[0].kind}, which changes sign, but the images hold unsigned "
                "integers, so their zero is unknown. Subtract its code, and save signed integers or floats."
            )
    scaling = _symmetric_scaling(spec.scaling, inputs)
    return replace(spec, inputs=kinds, scaling=scaling, value_range=scaling.shared)
