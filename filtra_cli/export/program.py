"""A network lowered to a list of ATen calls on named tensors. Every export format is written from it."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from filtra_cli import nn as layers
from filtra_cli.errors import FiltraError
from filtra_cli.models.network import Network, Preprocess
from filtra_cli.symmetry.planar import disk
from filtra_cli.tasks import task_of

INPUT = "images"


def _call(step: dict[str, Any], values: dict[str, Tensor]) -> Tensor:
    def fill(argument: Any) -> Any:
        if isinstance(argument, list):
            return [fill(item) for item in argument]
        return values[argument] if isinstance(argument, str) else argument

    return getattr(torch.ops.aten, step["op"])(*fill(step["args"]))


@dataclass
class Program:
    """Each step is `{"op", "args", "out"}`. A string among the arguments names a tensor or an earlier result."""

    steps: list[dict[str, Any]] = field(default_factory=list)
    tensors: dict[str, Tensor] = field(default_factory=dict)

    def run(self, images: Tensor) -> Tensor:
        values = {**self.tensors, INPUT: images}
        for step in self.steps:
            values[step["out"]] = _call(step, values)
        return values[self.steps[-1]["out"]]


class _Lowering:
    """Walks a network in order, tracking shapes on one blank image."""

    def __init__(self, example: Tensor) -> None:
        self.program, self.values = Program(), {INPUT: example}
        self.open_conv: str | None = None  # the convolution that a norm met now may be folded into

    def keep(self, name: str, tensor: Tensor) -> str:
        self.program.tensors[name] = self.values[name] = tensor.detach().float().contiguous().clone()
        return name

    def emit(self, out: str, op: str, *args: Any) -> str:
        self.program.steps.append({"op": op, "args": list(args), "out": out})
        self.values[out] = _call(self.program.steps[-1], self.values)
        return out

    def affine(self, name: str, x: str, scale: Tensor, shift: Tensor) -> str:
        x = self.emit(f"{name}.scaled", "mul", x, self.keep(f"{name}.scale", scale))
        return self.emit(name, "add", x, self.keep(f"{name}.shift", shift))

    def conv(self, name: str, layer: layers.SteerableConv2d | nn.Conv2d, x: str) -> str:
        if isinstance(layer, nn.Conv2d):
            weight, bias, stride, padding = layer.weight.data, layer.bias, layer.stride[0], layer.padding
            offsets = None if bias is None else bias.data
        else:
            centring = layer.centring(*self.values[x].shape[2:])
            assert centring.crop == (0, 0), "no backbone has a stride above 2"
            if centring.average != (1, 1):
                x = self.emit(
                    f"{name}.centred", "avg_pool2d", x, [*centring.average], [1, 1], [*centring.average_padding]
                )
            weight, offsets, stride, padding = (
                layer.expanded_weight(),
                layer.expanded_bias(),
                layer.stride,
                centring.padding,
            )
        self.keep(f"{name}.weight", weight)
        self.keep(f"{name}.bias", weight.new_zeros(len(weight)) if offsets is None else offsets)
        self.open_conv = name
        return self.emit(name, "conv2d", x, f"{name}.weight", f"{name}.bias", [stride, stride], [*padding])

    def norm(self, name: str, layer: layers.FieldBatchNorm2d, x: str, conv: str | None) -> str:
        scale, shift = layer.affine()
        # Between the two there may be a max-pool, which a positive scale passes through.
        if conv is None or (x != conv and not (scale > 0).all()):
            return self.affine(name, x, scale[:, None, None], shift[:, None, None])
        self.keep(f"{conv}.weight", self.values[f"{conv}.weight"] * scale[:, None, None, None])
        self.keep(f"{conv}.bias", self.values[f"{conv}.bias"] * scale + shift)
        return x

    def lower(self, name: str, layer: nn.Module, x: str) -> str:
        if isinstance(layer, nn.Sequential | Network):
            for child_name, child in layer.named_children():
                x = self.lower(f"{name}.{child_name}".lstrip("."), child, x)
            return x
        conv, self.open_conv = self.open_conv, None
        shape = self.values[x].shape
        match layer:
            case Preprocess():
                inside = disk(shape[2], shape[3]) if layer.masked else 1
                return self.affine(name, x, inside / layer.std, inside * -layer.mean / layer.std)
            case layers.SteerableConv2d() | nn.Conv2d():
                return self.conv(name, layer, x)
            case layers.FieldBatchNorm2d():
                return self.norm(name, layer, x, conv)
            case layers.FieldPool2d(mode="max", padding=0):
                self.open_conv = conv
                return self.emit(name, "max_pool2d", x, [*layer.window(shape[2], shape[3])], [layer.stride] * 2)
            case layers.Residual():
                body = self.lower(f"{name}.body", layer.body, x)
                self.open_conv = None
                other = x if layer.shortcut is None else self.lower(f"{name}.shortcut", layer.shortcut, x)
                self.open_conv = None
                return self.emit(name, "add", body, other)
            case layers.GlobalPool2d():
                return self.emit(name, "amax" if layer.mode == "max" else "mean", x, [2, 3], True)
            case layers.GroupPool():
                fields = layer.in_type.fields
                x = self.emit(f"{name}.fields", "reshape", x, [-1, shape[1] // fields, fields])
                pooled = [
                    self.emit(f"{name}.{mode}", "amax" if mode == "max" else mode, x, [1], False)
                    for mode in layer.modes
                ]
                return self.emit(name, "cat", pooled, 1)
            case nn.Flatten():
                return self.emit(name, "flatten", x, 1)
            case nn.Linear():
                weight, bias = self.keep(f"{name}.weight", layer.weight), self.keep(f"{name}.bias", layer.bias)
                return self.emit(name, "linear", x, weight, bias)
            case nn.ReLU() | layers.FieldReLU():
                return self.emit(name, "relu", x)
            case layers.FieldDropout():
                return x
        raise FiltraError(f"The layer {name} ({type(layer).__name__}) cannot be exported.")


@torch.no_grad()
def lower(network: Network, size: tuple[int, int]) -> Program:
    """The eval-mode network for one input size, with filters expanded and norms folded."""
    lowering = _Lowering(torch.zeros(1, network.spec.channels, *size))
    lowering.lower("", network, INPUT)
    lowering.program.steps[-1]["out"] = task_of(network).output
    return lowering.program
