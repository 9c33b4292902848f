"""One 128→128 layer on images of growing size."""

from typing import Any

import torch
from torch import nn

from filtra_cli.nn import FieldType, SteerableConv2d
from filtra_cli.tools.bench.meters import Work, peak_megabytes, race

SIDES = (72, 144, 224)
CHANNELS, BATCH = 128, 4


def _pass(variant: str, side: int, device: torch.device) -> Work:
    """A forward and a backward pass."""
    fields = FieldType.regular("c8", CHANNELS // 8)
    layer: nn.Module = SteerableConv2d(fields, fields, 5, padding=2, bias=False)
    if variant == "plain":
        layer = nn.Conv2d(CHANNELS, CHANNELS, 5, padding=2, bias=False)
    layer.to(device=device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    x = torch.rand(BATCH, side, side, CHANNELS, device=device).permute(0, 3, 1, 2).requires_grad_()
    return lambda: torch.autograd.grad(layer(x), [x, *layer.parameters()], x.detach())


def bench_scaling(device: torch.device, rounds: int, memory: bool) -> list[dict[str, Any]]:
    variants = ("filtra", "plain")
    times = race({f"{name} {side}": _pass(name, side, device) for side in SIDES for name in variants}, device, rounds)
    return [
        {
            "side": side,
            "seconds": {name: times[f"{name} {side}"] for name in variants},
            "peak_megabytes": peak_megabytes(_pass, ("filtra", side, device), device) if memory else None,
        }
        for side in SIDES
    ]
