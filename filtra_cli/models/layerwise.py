"""Measuring the equivariance error at the output of every layer of a module."""

import contextlib
import copy
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from filtra_cli.errors import InputError
from filtra_cli.nn import Element, FieldBatchNorm2d, FieldType, Group, Lift, SteerableConv2d
from filtra_cli.symmetry.planar import disk

END_TO_END = "end to end"  # stands for the whole module among the names of its layers
_BORDER = 1 / 8  # of the side: padding and the corners lost in a rotation reach about this far into a map
_IDENTITY = Element(0, 0)


class LayerOutput(NamedTuple):
    name: str
    layer: nn.Module
    value: Tensor


class Fit(NamedTuple):
    """How far one layer's output is from transforming as `field_type`: an error for each group element."""

    field_type: FieldType
    errors: list[float]


def interior(output: Tensor) -> Tensor:
    """A mask of the central disk in which rotated maps can be compared. An output without pixels is all inside."""
    height, width = output.shape[2:] if output.dim() == 4 else (1, 1)
    return disk(height, width, margin=min(height, width) * _BORDER)


def _is_batch_of_features(value: object) -> bool:
    return isinstance(value, Tensor) and value.dim() in (2, 4)


def record_outputs(module: nn.Module, x: Tensor) -> list[LayerOutput]:
    """What each submodule returns for `x`, in the order in which they finish. The module itself is last."""
    outputs = []
    calls = Counter[str]()

    def recorder(name: str) -> Callable[[nn.Module, Any, Any], None]:
        def hook(layer: nn.Module, _inputs: Any, value: Any) -> None:
            if _is_batch_of_features(value) and len(value) == len(x):
                calls[name] += 1
                call_name = name if calls[name] == 1 else f"{name} #{calls[name]}"
                outputs.append(LayerOutput(call_name, layer, value.clone()))

        return hook

    # The plain layers inside a `Lift` are not equivariant by themselves.
    inside_lifts: set[nn.Module] = set()
    for layer in module.modules():
        if isinstance(layer, Lift):
            inside_lifts.update(layer.module.modules())

    with contextlib.ExitStack() as hooks:
        for name, layer in module.named_modules():
            if layer is not module and layer not in inside_lifts:
                hooks.enter_context(layer.register_forward_hook(recorder(name)))
        result = module(x.clone())
    if not _is_batch_of_features(result):
        raise InputError("The module must return one tensor: (batch, channels) or (batch, channels, height, width).")
    return [*outputs, LayerOutput(END_TO_END, module, result)]


def _error(field_type: FieldType, element: Element, upright_output: Tensor, actual: Tensor) -> float:
    """How far `actual` is from the transformed `upright_output`.

    For a grid symmetry it is the largest difference over the largest value. For other angles it is the relative
    L2 error in the central disk.
    """
    expected = field_type.transform(upright_output.cpu().double(), element)  # on the CPU, as MPS has no float64
    actual = actual.cpu().double()
    if expected.shape != actual.shape:
        return math.inf
    if field_type.group.keeps_grid(element):
        difference = (actual - expected).abs().max()
        scale = expected.abs().max()
    else:
        mask = interior(actual)
        difference = ((actual - expected) * mask).norm()
        scale = (expected * mask).norm()
    if difference == 0:
        return 0.0
    error = (difference / scale).item()
    return error if math.isfinite(error) else math.inf


@dataclass(frozen=True)
class Probe:
    """A batch of images of type `in_type`, and the elements of `group` to transform them by."""

    images: Tensor
    in_type: FieldType
    group: Group
    elements: Sequence[Element]

    def best_fits(self, module: nn.Module, candidates: Sequence[Sequence[FieldType]]) -> list[Fit]:
        """For each output of `record_outputs`, the one of its candidate types with the least worst error."""
        fits = [[Fit(field_type, []) for field_type in field_types] for field_types in candidates]
        upright = record_outputs(module, self.images) if self.elements else []
        for element in self.elements:
            transformed = upright if element == _IDENTITY else record_outputs(module, self._transformed(element))
            for before, after, layer_fits in zip(upright, transformed, fits, strict=True):
                for field_type, errors in layer_fits:
                    own_element = field_type.group.lifted(element, self.group)
                    errors.append(_error(field_type, own_element, before.value, after.value))
        return [min(layer_fits, key=lambda fit: max(fit.errors, default=0)) for layer_fits in fits]

    def _transformed(self, element: Element) -> Tensor:
        return self.in_type.transform(self.images, self.in_type.group.lifted(element, self.group))


def candidate_types(
    module: nn.Module, outputs: Sequence[LayerOutput], in_type: FieldType, out_type: FieldType, group: Group
) -> list[list[FieldType]]:
    """For each output, the field types that it may have.

    A layer that declares none, such as `nn.ReLU`, may have any type of its width in the module, or be invariant.
    """

    def declared(layer: nn.Module, attribute: str) -> list[FieldType]:
        field_type = getattr(layer, attribute, None)
        if isinstance(field_type, FieldType) and field_type.group.holds(group):
            return [field_type]
        return []

    all_types = [in_type, out_type]
    for layer in module.modules():
        all_types += declared(layer, "in_type") + declared(layer, "out_type")

    candidates = []
    for output in outputs[:-1]:
        channels = output.value.shape[1]
        possible = [field_type for field_type in all_types if field_type.channels == channels]
        possible.append(FieldType.trivial(group, channels))
        candidates.append(declared(output.layer, "out_type") or list(dict.fromkeys(possible)))
    return [*candidates, [out_type]]


def plain_baseline(module: nn.Module, images: Tensor) -> nn.Module | None:
    """A copy whose steerable filters are random plain ones of the same shape and RMS; `None` if it has none."""
    if not any(isinstance(layer, SteerableConv2d) for layer in module.modules()):
        return None
    baseline = copy.deepcopy(module)
    generator = torch.Generator().manual_seed(0)
    for layer in baseline.modules():
        if isinstance(layer, SteerableConv2d):
            weight = layer.expanded_weight()
            rms = weight.square().mean().sqrt().cpu()
            weight.copy_(torch.randn(weight.shape, generator=generator) * rms)
            layer.engine = "dense"
            layer.expanded_weight = weight.detach  # type: ignore[method-assign]
        elif isinstance(layer, FieldBatchNorm2d):
            layer.train()
            layer.momentum = 1.0
            layer.synchronise = False
    baseline(images)  # resets the running statistics: those of the old filters would silence the new ones
    return baseline.eval()
