"""Measuring how far any module is from f(g·x) = g·f(x), layer by layer."""

import contextlib
import copy
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn import Element, FieldBatchNorm2d, FieldType, Group, Lift, Restrict, SteerableConv2d
from filtra_cli.nn.containers import end_types
from filtra_cli.nn.modes import true_float32
from filtra_cli.nn.plain import Call
from filtra_cli.symmetry.planar import disk
from filtra_cli.symmetry.probes import rough_images, smooth_images
from filtra_cli.tools.checks.angles import angle_errors

TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-10}
END_TO_END = "end to end"


@dataclass(frozen=True)
class LayerResult:
    """The errors at one layer's output, which include those of the layers before it.

    Each is the worst over its group elements, and is `None` where there are none. `plain_error` is the
    interpolated error once every steerable filter is replaced by a random plain one.
    """

    name: str
    passed: bool
    grid_error: float
    interpolated_error: float | None
    plain_error: float | None


@dataclass(frozen=True)
class ElementResult:
    """One group element's error, end to end and at the worst layer."""

    element: str
    on_grid: bool
    error: float
    worst_layer_error: float


@dataclass(frozen=True)
class Report:
    """The grid symmetries decide `passed`, and `angle_error` too if it was asked for. `layers` ends with the whole.

    If the group holds nothing of what was to be tested, a pass means nothing: `conclusive` is false, and `reason`
    says why.
    """

    passed: bool
    grid_error: float
    interpolated_error: float | None
    plain_error: float | None
    tolerance: float
    first_failure: str | None
    reason: str | None
    layers: list[LayerResult]
    elements: list[ElementResult]
    conclusive: bool = True
    angle_error: float | None = None
    resampling_error: float | None = None
    angle_tolerance: float | None = None


class Inconclusive(UserWarning):
    """A check that no module could have failed."""


class _Output(NamedTuple):
    name: str
    layer: nn.Module
    value: Tensor


def _trace(module: nn.Module, x: Tensor) -> list[_Output]:
    """What each submodule returns, in the order in which they finish; the module itself is last."""
    outputs, calls = [], Counter[str]()
    lifted = {plain for layer in module.modules() if isinstance(layer, Lift) for plain in layer.module.modules()}

    def record(name: str) -> Callable[[nn.Module, Any, Any], None]:
        def hook(layer: nn.Module, _: Any, value: Any) -> None:
            if isinstance(value, Tensor) and value.dim() in (2, 4) and len(value) == len(x):
                calls[name] += 1
                outputs.append(_Output(name if calls[name] == 1 else f"{name} #{calls[name]}", layer, value.clone()))

        return hook

    with contextlib.ExitStack() as hooks:
        for name, layer in list(module.named_modules())[1:]:
            if layer not in lifted:
                hooks.enter_context(layer.register_forward_hook(record(name)))
        result = module(x.clone())
    if not isinstance(result, Tensor) or result.dim() not in (2, 4):
        raise InputError("The module must return one tensor: (batch, channels) or (batch, channels, height, width).")
    return [*outputs, _Output(END_TO_END, module, result)]


def _error(law: FieldType, element: Element, upright: Tensor, moved: Tensor) -> float:
    """On the grid, the largest difference over the largest value; off it, relative L2 within the disk."""
    expected, moved = law.transform(upright.cpu().double(), element), moved.cpu().double()  # MPS has no float64
    if expected.shape != moved.shape:
        return math.inf
    if law.group.keeps_grid(element):
        difference, scale = (moved - expected).abs().max(), expected.abs().max()
    else:
        height, width = moved.shape[2:] if moved.dim() == 4 else (1, 1)
        inside = disk(height, width, margin=min(height, width) / 8)
        difference, scale = ((moved - expected) * inside).norm(), (expected * inside).norm()
    error = 0.0 if difference == 0 else (difference / scale).item()
    return error if math.isfinite(error) else math.inf


def _errors(
    module: nn.Module, x: Tensor, in_type: FieldType, laws: list[list[FieldType]], group: Group, elements: list[Element]
) -> list[list[list[float]]]:
    """Errors by output, by candidate law and by element."""
    errors = [[list[float]() for _ in candidates] for candidates in laws]
    upright = _trace(module, x) if elements else []
    for element in elements:
        moved = (
            upright if element == (0, 0) else _trace(module, in_type.transform(x, in_type.group.lifted(element, group)))
        )
        for before, after, candidates, lists in zip(upright, moved, laws, errors, strict=True):
            for law, found in zip(candidates, lists, strict=True):
                found.append(_error(law, law.group.lifted(element, group), before.value, after.value))
    return errors


def _candidate_laws(
    module: nn.Module, outputs: list[_Output], ends: tuple[FieldType, FieldType], group: Group
) -> list[list[FieldType]]:
    """A layer that declares no law, such as `nn.ReLU`, may obey any declared one of its width, or be invariant."""

    def declared(layer: object, side: str) -> list[FieldType]:
        law = getattr(layer, side, None)
        return [law] if isinstance(law, FieldType) and law.group.holds(group) else []

    known = dict.fromkeys(
        chain(ends, *(declared(layer, side) for layer in module.modules() for side in ("in_type", "out_type")))
    )
    laws = []
    for _, layer, value in outputs[:-1]:
        fitting = [law for law in known if law.channels == value.shape[1]]
        laws.append(
            declared(layer, "out_type") or [*dict.fromkeys([*fitting, FieldType.trivial(group, value.shape[1])])]
        )
    return [*laws, [ends[1]]]


def _plain_twin(module: nn.Module, images: Tensor) -> nn.Module | None:
    """A copy with random plain filters of the same shapes and strength, if it has steerable ones."""
    if not any(isinstance(layer, SteerableConv2d) for layer in module.modules()):
        return None
    twin, generator = copy.deepcopy(module), torch.Generator().manual_seed(0)
    for layer in twin.modules():
        if isinstance(layer, SteerableConv2d):
            weight = layer.expanded_weight()
            plain = weight.copy_(torch.randn(weight.shape, generator=generator) * weight.square().mean().sqrt().cpu())
            layer.engine = "dense"
            layer.expanded_weight = plain.detach  # type: ignore[method-assign]
        elif isinstance(layer, FieldBatchNorm2d):
            layer.train().momentum, layer.synchronise = 1.0, False
    twin(images)  # the norms' statistics belonged to the old filters, and would silence the new ones
    return twin.eval()


@contextlib.contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    modes = [(layer, layer.training) for layer in module.modules()]
    module.eval()
    try:
        with torch.no_grad(), true_float32():
            yield
    finally:
        for layer, training in modes:
            layer.training = training


def _is_layer(module: nn.Module) -> bool:
    return isinstance(module, SteerableConv2d | FieldBatchNorm2d | Lift) or not list(module.children())


def _degenerate(outputs: list[_Output]) -> tuple[str, str] | None:
    """The layer to blame, and why, if the output would pass any check without meaning anything."""
    result = outputs[-1].value
    if not result.isfinite().all():
        return next(name for name, _, value in outputs if not value.isfinite().all()), "gives NaN or infinity"
    if (result == result[0]).all():
        silent = next((name for name, _, value in outputs if not value.any()), None)
        return (silent, "gives only zeros") if silent else (END_TO_END, "ignores its input")
    return None


def check_equivariance(
    module: Callable[[Tensor], Tensor],
    in_type: FieldType | None = None,
    out_type: FieldType | None = None,
    size: int | tuple[int, int] = 32,
    images: Tensor | None = None,
    angle_tolerance: float | None = None,
) -> Report:
    """Compare module(g·x) with g·module(x) for every element g of the group, in eval mode.

    The types default to those that the module's first and last layers declare. Quarter turns and mirrors are
    tried on rough images of `size`, and must hold to 1e-4 in float32 and 1e-10 in float64. Other angles are
    tried on `images`, by default smooth disk-masked ones. They are only reported, unless there is an
    `angle_tolerance`, such as 0.3, to judge them by. A module that holds a `Restrict` is checked under that subgroup.
    """
    module = module if isinstance(module, nn.Module) else Call(module)
    first, last = end_types(module)
    in_type, shape = in_type or first, (size, size) if isinstance(size, int) else size
    if in_type is None:
        raise InputError("The module declares no field types. Pass in_type, such as FieldType.trivial('d4', 3).")
    like = next((t for t in chain(module.parameters(), module.buffers()) if t.is_floating_point()), torch.empty(0))
    if like.dtype not in TOLERANCES:
        raise InputError(f"Check a module in float32 or float64, not in {like.dtype}.")
    narrowed = [layer.out_type.group for layer in module.modules() if isinstance(layer, Restrict)]
    group, tolerance = min([in_type.group, *narrowed], key=lambda group: group.order), TOLERANCES[like.dtype]
    exact = [element for element in group.elements if group.keeps_grid(element)]
    others = [element for element in group.elements if not group.keeps_grid(element)]

    with _evaluating(module):
        rough = rough_images(2, in_type.channels, shape).to(like)
        smooth = (smooth_images(4, in_type.channels, shape) if images is None else images).to(like)
        outputs = _trace(module, rough)
        width = outputs[-1].value.shape[1]
        # Plain layers after the last typed one, such as a linear head, can only keep an invariant.
        out_type = out_type or (last if last and last.channels == width else FieldType.trivial(group, width))
        candidates = _candidate_laws(module, outputs, (in_type, out_type), group)
        tried = _errors(module, rough, in_type, candidates, group, exact)
        best = [
            min(zip(errors, laws, strict=True), key=lambda pair: max(pair[0]))
            for errors, laws in zip(tried, candidates, strict=True)
        ]
        on_grid, laws = [errors for errors, _ in best], [[law] for _, law in best]
        off_grid = [errors[0] for errors in _errors(module, smooth, in_type, laws, group, others)]
        twin = _plain_twin(module, smooth) if others else None
        plain = [errors[0] for errors in _errors(twin or module, smooth, in_type, laws, group, others if twin else [])]
        angle_error = resampling_error = None
        if angle_tolerance is not None and others:
            probes = smooth_images(16, in_type.channels, shape).to(like) if images is None else smooth
            angle_error, resampling_error = angle_errors(module, probes, (in_type, out_type), group, others)

    broken = next((out.name for out, errors in zip(outputs, on_grid, strict=True) if max(errors) >= tolerance), None)
    blamed, reason = _degenerate(outputs) or (broken, "breaks the symmetry" if broken else None)
    if blamed is None and angle_tolerance is not None and angle_error is not None and angle_error >= angle_tolerance:
        blamed, reason = (
            END_TO_END,
            f"moves by {angle_error:.2f} at other angles, past the limit of {angle_tolerance:g}",
        )
    layers = [
        LayerResult(
            name, max(grid) < tolerance and name != blamed, max(grid), max(off, default=None), max(twins, default=None)
        )
        for (name, layer, _), grid, off, twins in zip(outputs, on_grid, off_grid, plain, strict=True)
        if name in (blamed, END_TO_END) or _is_layer(layer)
    ]
    elements = [
        ElementResult(group.label(element), kind is exact, errors[-1][index], max(row[index] for row in errors))
        for kind, errors in ((exact, on_grid), (others, off_grid))
        for index, element in enumerate(kind)
    ]
    whole = layers[-1]
    worst = max(max(errors) for errors in on_grid)
    conclusive = blamed is not None or (len(exact) > 1 if angle_tolerance is None else bool(others))
    if not conclusive:
        reason = f"nothing was tested, as {group} holds no quarter turn, half turn or flip"
        if angle_tolerance is not None:
            reason = f"no other angle was tested, as {group} holds none"
        warnings.warn(f"A pass means little: {reason}.", Inconclusive, stacklevel=2)
    metrics = worst, whole.interpolated_error, whole.plain_error
    angles = angle_error, resampling_error, angle_tolerance
    return Report(blamed is None, *metrics, tolerance, blamed, reason, layers, elements, conclusive, *angles)
