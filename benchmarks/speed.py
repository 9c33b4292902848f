"""Prints the table of speed in docs/measurements.md: presets beside the ordinary network, in float32, in one run.

Usage: OMP_NUM_THREADS=1 python benchmarks/speed.py [PRESET ...]
"""

import sys
from functools import partial

import torch

from filtra_cli.machine.allocator import keep_freed_memory
from filtra_cli.machine.devices import pick_device
from filtra_cli.runs.resolve import resolve
from filtra_cli.tools.bench import networks
from filtra_cli.tools.bench.meters import operations, race

# Each preset, with its batch size if not its own, and its rounds.
PRESETS: dict[str, tuple[int | None, int]] = {
    "images": (None, 21),
    "segment": (None, 41),
    "objects": (None, 41),
    "images-pretrained": (None, 5),
    "quickstart": (None, 11),
    "mnist-c8-upright": (16, 3),
    "fmnist-d8-cls-fast": (None, 3),
    "fmnist-d8-reg-fast": (None, 3),
    "kmnist-d8-reg": (None, 1),
    "cifar10-c8-cls": (8, 1),
}


def row(preset: str, device: torch.device) -> list[str]:
    config, (batch, rounds) = resolve(preset), PRESETS.get(preset, (None, 3))
    built = {name: networks.variant(config, name).to(device) for name in ("filtra", "plain", "dense")}
    spec = built["filtra"].spec
    images = torch.rand(batch or config.train.batch_size, spec.channels, spec.size, spec.size, device=device)
    counts = {
        name: operations(networks.both_ways(built[name], images[:2], torch.float32)) for name in ("dense", "plain")
    }
    del built["dense"]
    passes = race(
        {name: networks.both_ways(network, images, torch.float32) for name, network in built.items()}, device, rounds
    )
    infer = partial(networks.infer, built, dtype=torch.float32)
    timings = passes, infer(images, rounds=min(rounds, 7)), infer(images[:1], rounds=max(rounds, 11))
    ratios = [f"{seconds['plain'] / seconds['filtra']:.2f}" for seconds in timings]
    return [
        f"`{preset}`",
        str(len(images)),
        f"{1e3 * passes['filtra']:,.0f}",
        *ratios,
        f"{counts['dense'] / counts['plain']:.2f}",
    ]


if __name__ == "__main__":
    keep_freed_memory()
    print("| preset | batch | forward and backward, ms | times faster | inference | inference of 1 | operations |")
    print("| --- " * 7 + "|")
    for name in sys.argv[1:] or PRESETS:
        print("|", " | ".join(row(name, pick_device("auto"))), "|", flush=True)
