"""A preset's network beside the same one with dense layers, with e2cnn's, and with torch's ordinary ones."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from filtra_cli.config.datasets import default_spec
from filtra_cli.config.schema import Config
from filtra_cli.machine.devices import autocast_dtype, device_versions, hardware, versions
from filtra_cli.machine.ranks import Ranks
from filtra_cli.models.network import Network, convolutions, count_weights
from filtra_cli.nn import FieldBatchNorm2d, FieldReLU, GroupPool, SteerableConv2d
from filtra_cli.nn.freezing import freeze
from filtra_cli.nn.modes import dtype_name
from filtra_cli.tasks.base import Batch
from filtra_cli.tasks.build import build_network, task_type
from filtra_cli.tools.bench import rival
from filtra_cli.tools.bench.meters import Work, operations, peak_megabytes, race
from filtra_cli.training.stepping import Stepper

_CHANGES: dict[str, dict[str, Any]] = {"dense": {"engine": "dense"}, "plain": {"conv": "vanilla"}}


def _make_ordinary(network: Network) -> None:
    """Give a vanilla network the layers that someone without filtra would write."""
    for parent in list(network.modules()):
        for name, layer in parent.named_children():
            if isinstance(layer, FieldBatchNorm2d):
                setattr(parent, name, nn.BatchNorm2d(layer.in_type.channels))
            elif isinstance(layer, FieldReLU):
                setattr(parent, name, nn.ReLU(layer.inplace))
            elif isinstance(layer, GroupPool):
                setattr(parent, name, nn.Identity())


def variant(config: Config, name: str) -> Network:
    torch.manual_seed(config.train.seed)
    network = build_network(replace(config, model=replace(config.model, **_CHANGES.get(name, {})))).eval()
    if name == "e2cnn":
        rival.swap_in(network)
    elif name == "plain":
        _make_ordinary(network)
    return network.eval()


def _loader(config: Config, device: torch.device) -> Callable[[], Batch]:
    """Draws and augments a batch of random images, as training does."""
    spec, count = default_spec(config), config.train.batch_size
    images = np.random.RandomState(0).randint(0, 256, (count, spec.channels, spec.size, spec.size), np.uint8)
    task = task_type(config)(config, spec)
    split = task.stand_in(images)
    return lambda: task.batch(split, split.positions, task.training_transforms(count, 0), device)


def _step(network: Network, device: torch.device) -> Work:
    stepper, batch = Stepper(network, device, Ranks()), _loader(network.config, device)()
    return partial(stepper.step, batch, len(batch.images), 0, 1e-6)


def _fresh_step(config: Config, name: str, device: torch.device) -> Work:
    return _step(variant(config, name), device)


def _expansions(networks: dict[str, Network], device: torch.device, rounds: int) -> list[dict[str, Any]]:
    """The paper's δt: seconds to turn each layer's weights into a plain filter."""
    rows = []
    for name, layer in convolutions(networks["filtra"]).items():
        if isinstance(layer, SteerableConv2d):
            works: dict[str, Work] = {"filtra": layer.expanded_weight}
            if "e2cnn" in networks:
                theirs: Any = networks["e2cnn"].get_submodule(name)
                works["e2cnn"] = theirs.conv.expand_parameters
            engines = [engine for key, engine in layer.choices.items() if key.endswith("backward")]
            engine = engines[0] if engines else layer.engine if layer.has_spectrum else "dense"
            rows.append({"layer": name, "engine": engine, "seconds": race(works, device, rounds)})
    return rows


def _forward(network: Network, images: Tensor, dtype: torch.dtype) -> Tensor:
    with torch.autocast(images.device.type, dtype, enabled=dtype != torch.float32):
        return network(images)


def both_ways(network: Network, images: Tensor, dtype: torch.dtype) -> Work:
    """Forward and backward, without the optimiser."""

    def both() -> None:
        network.zero_grad()
        _forward(network, images, dtype).float().square().mean().backward()

    network.train()
    return both


@torch.no_grad()
def infer(networks: dict[str, Network], images: Tensor, dtype: torch.dtype, rounds: int) -> dict[str, float]:
    """Our networks are frozen, as in `predict`."""
    ready = {name: network.eval() if name == "e2cnn" else freeze(network) for name, network in networks.items()}
    return race(
        {name: partial(_forward, network, images, dtype) for name, network in ready.items()}, images.device, rounds
    )


def _at_precision(networks: dict[str, Network], images: Tensor, dtype: torch.dtype, rounds: int) -> dict[str, Any]:
    pair = {name: networks[name] for name in ("filtra", "plain")}
    rivals = networks if dtype == torch.float32 else pair
    return {
        "forward_backward": race(
            {name: both_ways(network, images, dtype) for name, network in pair.items()}, images.device, rounds
        ),
        "inference": infer(rivals, images, dtype, rounds),
        "inference_single": infer(rivals, images[:1], dtype, 3 * rounds),
    }


def bench_network(
    config: Config, device: torch.device, rounds: int, with_rival: bool, memory: bool, exports: bool
) -> dict[str, Any]:
    """Seconds, weights and megabytes, each by variant. `filtra` is the config as it stands.

    A training step has the config's precision. The rest is in float32, and again under `reduced`, if the device
    has a reduced precision.
    """
    variants = ["filtra", "plain"] if config.model.conv == "vanilla" else ["filtra", "dense", "plain"]
    if with_rival and rival.installed() and "dense" in variants:
        variants.append("e2cnn")
    networks = {name: variant(config, name).to(device) for name in variants}
    load = _loader(config, device)
    steps = {name: _step(network, device) for name, network in networks.items()}
    images, reduced = load().images, autocast_dtype("mixed", device)
    result = {
        "preset": config.preset,
        "hardware": hardware(device),
        "batch_size": config.train.batch_size,
        "versions": versions() | device_versions(device),
        "train_step": race(steps, device, rounds),
        "operations": {
            name: operations(both_ways(network, images, torch.float32)) for name, network in networks.items()
        },
        "step_operations": {name: operations(step) for name, step in steps.items()},
        "loading": race({"filtra": load}, device, rounds)["filtra"],
        "expansion": _expansions(networks, device, rounds),
        **_at_precision(networks, images, torch.float32, rounds),
        "reduced": reduced and {"precision": dtype_name(reduced), **_at_precision(networks, images, reduced, rounds)},
        "weights": {name: count_weights(network) for name, network in networks.items()},
        "peak_megabytes": {
            name: peak_megabytes(_fresh_step, (config, name, device), device) if memory else None
            for name in ("filtra", "plain")
        },
        "onnx": None,
    }
    if exports:
        from filtra_cli.tools.bench.exports import bench_exports

        result["onnx"] = bench_exports(networks["filtra"], networks["plain"], images, rounds)
    return result
