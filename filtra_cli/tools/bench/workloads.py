"""The variants of a config's network, and the pieces of work that are timed on them.

The variants are `filtra`, the config as it stands; `dense` and `spectral`, the same on one engine; `plain`, the
ordinary network of `baseline`; and `e2cnn`, the same in e2cnn's layers.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from filtra_cli.config import trust
from filtra_cli.config.datasets import DataSpec, default_spec
from filtra_cli.config.schema import Config
from filtra_cli.machine.ranks import Ranks
from filtra_cli.models.network import Network
from filtra_cli.nn.freezing import freeze
from filtra_cli.tasks.base import Batch
from filtra_cli.tasks.build import build_network, task_type
from filtra_cli.tools.bench import baseline, rival
from filtra_cli.tools.bench.meters import Work
from filtra_cli.training.stepping import Stepper

_MODEL_CHANGES: dict[str, dict[str, Any]] = {
    "filtra": {},
    "dense": {"engine": "dense"},
    "spectral": {"engine": "spectral"},
    "plain": {"conv": "vanilla"},
    "e2cnn": {},
}
_LEARNING_RATE = 1e-6  # small, so that many steps on one random batch cannot diverge


def build_variant(config: Config, variant: str, spec: DataSpec | None = None) -> Network:
    """An untrained network in eval mode, on the CPU. `spec` is that of a run, if there is one."""
    torch.manual_seed(config.train.seed)
    model = replace(config.model, **_MODEL_CHANGES[variant])
    network = build_network(replace(config, model=model), spec).eval()
    if variant == "e2cnn":
        rival.swap_in(network)
    elif variant == "plain":
        baseline.use_ordinary_layers(network)
    return network.eval()


def batch_loader(config: Config, device: torch.device, spec: DataSpec | None = None) -> Callable[[], Batch]:
    """A function that draws and augments a batch of random images, as training does."""
    spec = spec or default_spec(config)
    batch_size = config.train.batch_size
    shape = (batch_size, spec.channels, spec.size, spec.size)
    images = np.random.RandomState(0).randint(0, 256, shape, np.uint8)
    task = task_type(config)(config, spec)
    split = task.dummy_split(images)
    return lambda: task.batch(split, split.positions, task.training_transforms(batch_size, 0), device)


def training_step(network: Network, device: torch.device) -> Work:
    """A whole step on one fixed batch: forward, loss, backward and optimiser, in the config's precision."""
    stepper = Stepper(network, device, Ranks())
    batch = batch_loader(network.config, device, network.spec)()
    return partial(stepper.step, batch, len(batch.images), 0, _LEARNING_RATE)


def variant_training_step(config: Config, variant: str, device: torch.device, spec: DataSpec | None = None) -> Work:
    with trust.scope(trust_code=True):  # this may run in a fresh process, whose parent has built the same network
        return training_step(build_variant(config, variant, spec), device)


def _forward(network: Network, images: Tensor, dtype: torch.dtype) -> Tensor:
    with torch.autocast(images.device.type, dtype, enabled=dtype != torch.float32):
        return network(images)


def forward_backward(network: Network, images: Tensor, dtype: torch.dtype) -> Work:
    """A forward and a backward pass, without the task's loss or the optimiser. It puts the network in train mode."""

    def run() -> None:
        network.zero_grad()
        outputs = _forward(network, images, dtype)
        outputs.float().square().mean().backward()

    network.train()
    return run


def inference(network: Network, variant: str, images: Tensor, dtype: torch.dtype) -> Work:
    """A forward pass without gradients. Our networks are frozen first, as in `predict`."""
    if variant == "plain":
        network = baseline.fold_norms(network)
    elif variant == "e2cnn":
        network = network.eval()  # which makes e2cnn keep its filters
    else:
        network = freeze(network)
    return partial(torch.no_grad()(_forward), network, images, dtype)
