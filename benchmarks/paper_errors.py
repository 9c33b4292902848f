"""Where a direction network's mean error comes from, on its validation images and on its test images.

Given checkpoints of the run too, it scores the mean of their weights, on the validation images alone. That removes the
noise which a constant learning rate leaves in the weights.

Usage: python benchmarks/paper_errors.py RUN [CHECKPOINT...]
"""

import sys
from pathlib import Path

import numpy as np
import torch

from filtra_cli.data.cache.loaded import Split
from filtra_cli.data.datasets import load_dataset
from filtra_cli.models.network import Network
from filtra_cli.runs.checkpoints import read_checkpoint
from filtra_cli.tasks.build import labels_of
from filtra_cli.tasks.scoring import score
from filtra_cli.tools.inference.loading import trained_network

FAR = 45  # degrees


def describe(name: str, network: Network, split: Split) -> None:
    errors = score(network, split).records
    far = errors > FAR
    print(
        f"{name}: mean {errors.mean():.2f}°, median {np.median(errors):.2f}°; {far.mean():.2%} of the images are over "
        f"{FAR}° out, and the others have a mean of {errors[~far].mean():.2f}°"
    )


def main(run: Path, *checkpoints: Path) -> None:
    network = trained_network(run, {})
    data = load_dataset(network.config, labels_of(network.config), spec=network.spec)
    if checkpoints:
        each = [read_checkpoint(path).weights for path in checkpoints]
        network.load_state_dict({key: torch.stack([one[key] for one in each]).double().mean(0) for key in each[0]})
        describe(f"validation, the mean of {len(each)} checkpoints", network, data.val)
    else:
        describe("validation", network, data.val)
        describe("test", network, data.test)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
