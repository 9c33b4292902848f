"""Checking how far any module is from f(g·x) = g·f(x), and finding the layer to blame."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.models.layerwise import (
    END_TO_END,
    Fit,
    LayerOutput,
    Probe,
    candidate_types,
    plain_baseline,
    record_outputs,
)
from filtra_cli.models.network import Network
from filtra_cli.nn import FieldBatchNorm2d, FieldType, Group, Lift, Restrict, SteerableConv2d
from filtra_cli.nn.containers import end_types
from filtra_cli.nn.modes import true_float32
from filtra_cli.nn.plain import Call
from filtra_cli.symmetry.probes import rough_images, smooth_images
from filtra_cli.tools.checks.angles import AngleErrors, angle_errors
from filtra_cli.tools.checks.results import ElementResult, Inconclusive, LayerResult, Report
from filtra_cli.tools.modes import restoring_modes

TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-10}  # grid symmetries are exact but for rounding
_GRID_IMAGES = 2  # the fewest that show whether a module ignores its input
_INTERPOLATED_IMAGES = 4  # these errors are only reported, so a few images do
_ANGLE_IMAGES = 16  # this error is judged, and against the variation between images, so it needs more


class _Measurements(NamedTuple):
    """The lists have an entry for each layer's output. `plain` is `None` where there is no baseline to compare."""

    outputs: list[LayerOutput]
    on_grid: list[Fit]
    off_grid: list[Fit]
    plain: list[Fit] | None


class _Failure(NamedTuple):
    layer: str
    reason: str


def check_equivariance(
    module: Callable[[Tensor], Tensor],
    in_type: FieldType | None = None,
    out_type: FieldType | None = None,
    size: int | tuple[int, int] = 32,
    images: Tensor | None = None,
    angle_tolerance: float | None = None,
) -> Report:
    """Compare module(g·x) with g·module(x) for every element g of the group, in eval mode.

    The types default to those that the module's first and last layers declare. Quarter turns and flips are
    tried on rough images of `size`, and must hold to 1e-4 in float32 and 1e-10 in float64. Other angles are
    tried on `images`, by default smooth disk-masked ones. They are only reported, unless there is an
    `angle_tolerance`, such as 0.3, to judge them by. A module that holds a `Restrict` is checked under that subgroup.
    """
    if not isinstance(module, nn.Module):
        module = Call(module)
    first_type, last_type = end_types(module)
    in_type = in_type or first_type
    if in_type is None:
        raise InputError("The module declares no field types. Pass in_type, such as FieldType.trivial('d4', 3).")
    reference = _reference_tensor(module)
    tolerance = TOLERANCES[reference.dtype]
    shape = (size, size) if isinstance(size, int) else size
    channels = in_type.channels
    taking_fields: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    if isinstance(module, Network) and not module.inputs.all_scalar:
        taking_fields = module.taking_fields()
        images = None if images is None else module.preprocess.fields_of(images)

    def smooth_batch(count: int) -> Tensor:
        batch = smooth_images(count, channels, shape) if images is None else images
        return batch.to(reference)

    group = _smallest_group(module, in_type)
    grid_elements = [element for element in group.elements if group.keeps_grid(element)]
    other_elements = [element for element in group.elements if not group.keeps_grid(element)]
    grid_probe = Probe(rough_images(_GRID_IMAGES, channels, shape).to(reference), in_type, group, grid_elements)
    off_grid_probe = Probe(smooth_batch(_INTERPOLATED_IMAGES), in_type, group, other_elements)

    with restoring_modes(module), taking_fields, torch.no_grad(), true_float32():
        module.eval()
        outputs = record_outputs(module, grid_probe.images)
        out_type = out_type or _inferred_out_type(last_type, outputs[-1].value, group)
        measured = _measure(module, outputs, out_type, grid_probe, off_grid_probe)
        angles = None
        if angle_tolerance is not None and other_elements:
            angles = angle_errors(module, smooth_batch(_ANGLE_IMAGES), in_type, out_type, group, other_elements)

    failure = (
        _degenerate_output(outputs) or _grid_failure(measured, tolerance) or _angle_failure(angles, angle_tolerance)
    )
    untested = None if failure else _why_untested(grid_probe, off_grid_probe, angle_tolerance)
    if untested:
        warnings.warn(f"A pass means little: {untested}.", Inconclusive, stacklevel=2)
    failed_layer = failure.layer if failure else None
    layers = _layer_results(measured, tolerance, failed_layer)
    return Report(
        passed=failure is None,
        grid_error=max(max(fit.errors) for fit in measured.on_grid),
        interpolated_error=layers[-1].interpolated_error,
        plain_error=layers[-1].plain_error,
        tolerance=tolerance,
        first_failure=failed_layer,
        reason=failure.reason if failure else untested,
        layers=layers,
        elements=_element_results(grid_probe, measured.on_grid) + _element_results(off_grid_probe, measured.off_grid),
        conclusive=untested is None,
        angle_error=angles.rotation if angles else None,
        resampling_error=angles.resampling if angles else None,
        angle_tolerance=angle_tolerance,
    )


def _reference_tensor(module: nn.Module) -> Tensor:
    """A tensor with the dtype and device that the module's input must have."""
    tensors = chain(module.parameters(), module.buffers())
    reference = next((tensor for tensor in tensors if tensor.is_floating_point()), torch.empty(0))
    if reference.dtype not in TOLERANCES:
        raise InputError(f"Check a module in float32 or float64, not in {reference.dtype}.")
    return reference


def _smallest_group(module: nn.Module, in_type: FieldType) -> Group:
    """The input's group, or the smallest subgroup that a layer restricts it to."""
    subgroups = [layer.out_type.group for layer in module.modules() if isinstance(layer, Restrict)]
    return min([in_type.group, *subgroups], key=lambda group: group.order)


def _inferred_out_type(last_declared: FieldType | None, output: Tensor, group: Group) -> FieldType:
    """The last declared type, if it fits. Plain layers after it, such as a linear head, can only keep an invariant."""
    channels = output.shape[1]
    if last_declared is not None and last_declared.channels == channels:
        return last_declared
    return FieldType.trivial(group, channels)


def _measure(
    module: nn.Module, outputs: list[LayerOutput], out_type: FieldType, grid_probe: Probe, off_grid_probe: Probe
) -> _Measurements:
    """The grid symmetries are exact, and so decide each layer's field type. The other angles then use that type."""
    candidates = candidate_types(module, outputs, grid_probe.in_type, out_type, grid_probe.group)
    on_grid = grid_probe.best_fits(module, candidates)
    chosen_types = [[fit.field_type] for fit in on_grid]
    off_grid = off_grid_probe.best_fits(module, chosen_types)
    baseline = plain_baseline(module, off_grid_probe.images) if off_grid_probe.elements else None
    plain = None if baseline is None else off_grid_probe.best_fits(baseline, chosen_types)
    return _Measurements(outputs, on_grid, off_grid, plain)


def _degenerate_output(outputs: Sequence[LayerOutput]) -> _Failure | None:
    """An output that is not finite, or is constant, would pass any check without meaning anything."""
    result = outputs[-1].value
    if not result.isfinite().all():
        first_bad = next(output for output in outputs if not output.value.isfinite().all())
        return _Failure(first_bad.name, "gives NaN or infinity")
    if (result == result[0]).all():
        for output in outputs:
            if not output.value.any():
                return _Failure(output.name, "gives only zeros")
        return _Failure(END_TO_END, "ignores its input")
    return None


def _grid_failure(measured: _Measurements, tolerance: float) -> _Failure | None:
    for output, fit in zip(measured.outputs, measured.on_grid, strict=True):
        if max(fit.errors) >= tolerance:
            return _Failure(output.name, "breaks the symmetry")
    return None


def _angle_failure(angles: AngleErrors | None, tolerance: float | None) -> _Failure | None:
    if angles is None or tolerance is None or angles.rotation < tolerance:
        return None
    return _Failure(END_TO_END, f"moves by {angles.rotation:.2f} at other angles, past the limit of {tolerance:g}")


def _why_untested(grid_probe: Probe, off_grid_probe: Probe, angle_tolerance: float | None) -> str | None:
    """Why no module could have failed the check that was asked for; `None` if one could."""
    group = grid_probe.group
    if angle_tolerance is not None and not off_grid_probe.elements:
        return f"no other angle was tested, as {group} holds none"
    if angle_tolerance is None and len(grid_probe.elements) == 1:
        return f"nothing was tested, as {group} holds no quarter turn, half turn or flip"
    return None


def _is_container(module: nn.Module) -> bool:
    """Whether the module only holds other layers. Those of ours that have submodules count as one layer."""
    if isinstance(module, SteerableConv2d | FieldBatchNorm2d | Lift):
        return False
    return bool(list(module.children()))


def _layer_results(measured: _Measurements, tolerance: float, failed_layer: str | None) -> list[LayerResult]:
    results = []
    for index, output in enumerate(measured.outputs):
        if _is_container(output.layer) and output.name not in (failed_layer, END_TO_END):
            continue
        grid_error = max(measured.on_grid[index].errors)
        passed = grid_error < tolerance and output.name != failed_layer
        interpolated_error = max(measured.off_grid[index].errors, default=None)
        plain_error = None if measured.plain is None else max(measured.plain[index].errors)
        results.append(LayerResult(output.name, passed, grid_error, interpolated_error, plain_error))
    return results


def _element_results(probe: Probe, fits: Sequence[Fit]) -> list[ElementResult]:
    return [
        ElementResult(
            element=probe.group.label(element),
            on_grid=probe.group.keeps_grid(element),
            error=fits[-1].errors[index],
            worst_layer_error=max(fit.errors[index] for fit in fits),
        )
        for index, element in enumerate(probe.elements)
    ]
