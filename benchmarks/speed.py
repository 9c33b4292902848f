"""Prints the table of speed in docs/measurements.md: presets beside the ordinary network, in float32, in one run.

Usage: OMP_NUM_THREADS=1 python benchmarks/speed.py [--rounds N] [PRESET ...]

The clock is processor time, so that other work on the machine matters less. gpu.py measures a GPU.
"""

import argparse
import time
from collections.abc import Mapping
from typing import NamedTuple

import torch

from filtra_cli.machine.allocator import keep_freed_memory
from filtra_cli.machine.devices import hardware
from filtra_cli.runs.resolve import resolve
from filtra_cli.tools.bench import workloads
from filtra_cli.tools.bench.meters import Work, median_seconds

CPU = torch.device("cpu")
VARIANTS = ("filtra", "plain")
MAX_INFERENCE_ROUNDS = 7
MIN_SINGLE_IMAGE_ROUNDS = 5


class Trial(NamedTuple):
    rounds: int = 3
    batch_size: int | None = None  # by default the preset's own


TRIALS = {
    "images": Trial(rounds=21),
    "segment": Trial(rounds=41),
    "objects": Trial(rounds=41),
    "images-pretrained": Trial(rounds=5),
    "quickstart": Trial(rounds=11),
    "mnist-c8-upright": Trial(batch_size=16),
    "fmnist-d8-cls-fast": Trial(),
    "fmnist-d8-reg-fast": Trial(),
    "kmnist-d8-reg": Trial(rounds=1),
    "cifar10-c8-cls": Trial(rounds=1, batch_size=8),
}


def seconds_of(works: Mapping[str, Work], rounds: int) -> dict[str, float]:
    return median_seconds(works, CPU, rounds, time.process_time)


def table_row(preset: str, trial: Trial) -> list[str]:
    batch_size = trial.batch_size or resolve(preset).train.batch_size
    config = resolve(preset, None, {"train.precision": "float32", "train.batch_size": batch_size})
    networks = {name: workloads.build_variant(config, name) for name in VARIANTS}
    images = workloads.batch_loader(config, CPU)().images

    def inference_seconds(batch: torch.Tensor, rounds: int) -> dict[str, float]:
        works = {name: workloads.inference(networks[name], name, batch, torch.float32) for name in VARIANTS}
        return seconds_of(works, rounds)

    step = seconds_of({name: workloads.training_step(networks[name], CPU) for name in VARIANTS}, trial.rounds)
    whole_batch = inference_seconds(images, min(trial.rounds, MAX_INFERENCE_ROUNDS))
    single_image = inference_seconds(images[:1], max(trial.rounds, MIN_SINGLE_IMAGE_ROUNDS))
    ratios = [f"{seconds['plain'] / seconds['filtra']:.2f}" for seconds in (step, whole_batch, single_image)]
    return [f"`{preset}`", str(batch_size), f"{1e3 * step['filtra']:,.0f}", *ratios]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="*", default=list(TRIALS))
    parser.add_argument("--rounds", type=int, help="in place of each preset's own number")
    arguments = parser.parse_args()
    keep_freed_memory()
    print(hardware(CPU))
    print("| preset | batch | training step, ms | times faster | inference | inference of 1 |")
    print("| --- | --- | --- | --- | --- | --- |")
    for preset in arguments.presets:
        trial = TRIALS.get(preset, Trial())
        trial = trial._replace(rounds=arguments.rounds or trial.rounds)
        print("|", " | ".join(table_row(preset, trial)), "|", flush=True)


if __name__ == "__main__":
    main()
