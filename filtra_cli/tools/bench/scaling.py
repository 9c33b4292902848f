"""What `filtra bench --large` measures: one wide layer on images of growing size."""

from typing import Any

import torch
from torch import nn

from filtra_cli.nn import FieldType, Group, SteerableConv2d
from filtra_cli.tools.bench.meters import Work, median_seconds, peak_megabytes

SIDES = (72, 144, 224)
_GROUP = Group(8)
_CHANNELS = 128
_KERNEL_SIZE = 5
_BATCH_SIZE = 4
_VARIANTS = ("filtra", "plain")


def _layer(variant: str) -> nn.Module:
    padding = _KERNEL_SIZE // 2
    if variant == "plain":
        return nn.Conv2d(_CHANNELS, _CHANNELS, _KERNEL_SIZE, padding=padding, bias=False)
    fields = FieldType.regular(_GROUP, _CHANNELS // _GROUP.order)
    return SteerableConv2d(fields, fields, _KERNEL_SIZE, padding=padding, bias=False)


def _forward_backward(variant: str, side: int, device: torch.device) -> Work:
    layer = _layer(variant).to(device=device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    channels_last = torch.rand(_BATCH_SIZE, side, side, _CHANNELS, device=device)
    x = channels_last.permute(0, 3, 1, 2).requires_grad_()
    return lambda: torch.autograd.grad(layer(x), [x, *layer.parameters()], x.detach())


def bench_scaling(device: torch.device, rounds: int, with_memory: bool) -> list[dict[str, Any]]:
    """For each side: the seconds of a forward and backward pass by variant, and our layer's peak memory."""
    works = {f"{name} {side}": _forward_backward(name, side, device) for side in SIDES for name in _VARIANTS}
    seconds = median_seconds(works, device, rounds)
    return [
        {
            "side": side,
            "seconds": {name: seconds[f"{name} {side}"] for name in _VARIANTS},
            "peak_megabytes": peak_megabytes(_forward_backward, ("filtra", side, device), device)
            if with_memory
            else None,
        }
        for side in SIDES
    ]
