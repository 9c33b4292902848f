"""Times both engines over random layer shapes, and shows how the CPU rule's choices compare with dense.

Usage: python benchmarks/engine_rule.py [SHAPES]
"""

import json
import random
import statistics
import sys
from collections.abc import Iterator
from functools import partial

import torch

from filtra_cli.machine.allocator import keep_freed_memory
from filtra_cli.machine.devices import pick_device
from filtra_cli.nn import FieldType, SteerableConv2d
from filtra_cli.tools.bench.meters import median_seconds

# Shapes are kept if they are large enough to time, and small enough to be quick.
MIN_MULTIPLIES = 1e7
MAX_MULTIPLIES = 3e9
EXPANSION_IN_PIXELS = 100  # expanding a filter costs about as much as applying it to this many pixels


def shapes(count: int) -> Iterator[dict[str, int]]:
    rng = random.Random(1)  # the rule was fitted on the shapes of seed 0
    while count:
        shape = {
            "batch": rng.choice([1, 1, 2, 8, 32, 128]),
            "side": rng.choice([3, 5, 8, 12, 16, 26, 40, 64, 128]),
            "inputs": rng.choice([16, 32, 64, 128, 256, 512]),
            "taps": rng.choice([3, 5, 5, 7]),
            "stride": rng.choice([1, 1, 1, 2]),
            "training": rng.choice([0, 1]),
        }
        shape["outputs"] = shape["inputs"] * rng.choice([1, 2])
        pixels = shape["batch"] * (shape["side"] / shape["stride"]) ** 2
        filter_values = shape["inputs"] * shape["outputs"] * shape["taps"] ** 2
        if MIN_MULTIPLIES < filter_values * (pixels + EXPANSION_IN_PIXELS) < MAX_MULTIPLIES:
            count -= 1
            yield shape


def measure(shape: dict[str, int]) -> tuple[str, dict[str, float]]:
    """The rule's choice, and each engine's seconds."""
    source = FieldType.regular("c8", shape["inputs"] // 8)
    target = FieldType.regular("c8", shape["outputs"] // 8)
    layer = SteerableConv2d(source, target, shape["taps"], shape["stride"], shape["taps"] // 2, bias=False)
    x = torch.rand(shape["batch"], shape["side"], shape["side"], shape["inputs"]).permute(0, 3, 1, 2).requires_grad_()

    def run(engine: str) -> None:
        layer.engine = engine
        y = layer(x)
        if layer.training:
            torch.autograd.grad(y, [x, *layer.parameters()], y.detach())

    layer.train(bool(shape["training"]))
    with torch.set_grad_enabled(layer.training):
        run("auto")
        seconds = median_seconds(
            {engine: partial(run, engine) for engine in ("dense", "spectral")}, pick_device("cpu"), 3
        )
    return next(iter(layer.choices.values())), seconds


def main(count: int) -> None:
    keep_freed_memory()
    to_dense = []
    to_best = []
    for shape in shapes(count):
        chosen, seconds = measure(shape)
        print(json.dumps({**shape, "chosen": chosen, **seconds}))
        to_dense.append(seconds[chosen] / seconds["dense"])
        to_best.append(seconds[chosen] / min(seconds.values()))
    print(
        f"auto took at worst {max(to_dense):.2f} times dense's time, and over 1.1 times on "
        f"{sum(ratio > 1.1 for ratio in to_dense)} of {count} shapes. "
        f"On average it took {statistics.geometric_mean(to_best):.2f} times the better engine's.",
        file=sys.stderr,
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 120)
