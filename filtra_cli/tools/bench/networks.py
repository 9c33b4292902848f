"""What `filtra bench` measures of a config's network, beside the other variants of `workloads`."""

from typing import Any

import torch
from torch import Tensor

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.schema import Config
from filtra_cli.machine.devices import autocast_dtype, device_versions, hardware, versions
from filtra_cli.models.network import Network, convolutions, count_weights
from filtra_cli.nn import SteerableConv2d
from filtra_cli.nn.modes import dtype_name
from filtra_cli.tools.bench import rival, workloads
from filtra_cli.tools.bench.meters import Work, median_seconds, operations, peak_megabytes

# The slower measurements compare only these two variants.
_MAIN_VARIANTS = ("filtra", "plain")
# One image takes so little time that its median needs more rounds.
SINGLE_IMAGE_ROUNDS_FACTOR = 3

# Table 1 of the paper, under D8 on a card that it calls a GTX 2070: each convolution's output channels, and its δt
# in milliseconds for FILTRA and for e2cnn's R2Conv.
_PAPER_TABLE_1 = {
    128: (0.12, 0.17),
    192: (0.13, 0.13),
    256: (0.13, 0.13),
    384: (0.23, 0.23),
    512: (0.32, 0.48),
    768: (0.62, 0.91),
}
_PAPER_KERNEL_SIZE = 5


def _paper_seconds(config: Config, layers: dict[str, SteerableConv2d]) -> dict[str, dict[str, float]]:
    """The paper's δt by layer name, if the backbone has the group and the layers of its Table 1."""
    backbone = {name: layer for name, layer in layers.items() if name.startswith("backbone.")}
    shapes = [(layer.out_type.channels, layer.kernel_size) for layer in backbone.values()]
    if config.model.group != "d8" or shapes != [(channels, _PAPER_KERNEL_SIZE) for channels in _PAPER_TABLE_1]:
        return {}
    return {
        name: {"filtra": filtra_ms / 1e3, "e2cnn": e2cnn_ms / 1e3}
        for name, (filtra_ms, e2cnn_ms) in zip(backbone, _PAPER_TABLE_1.values(), strict=True)
    }


def _training_engine(layer: SteerableConv2d) -> str:
    """The engine on which the layer has trained."""
    for shape, engine in layer.choices.items():
        if shape.endswith("backward"):
            return engine
    return layer.engine if layer.has_spectrum else "dense"


def expansion_times(networks: dict[str, Network], device: torch.device, rounds: int) -> list[dict[str, Any]]:
    """The paper's δt for each steerable layer: the seconds to expand its weights into a plain filter."""
    network = networks["filtra"]
    layers = {name: layer for name, layer in convolutions(network).items() if isinstance(layer, SteerableConv2d)}
    paper_seconds = _paper_seconds(network.config, layers)
    rows = []
    for name, layer in layers.items():
        works: dict[str, Work] = {"filtra": layer.expanded_weight}
        if "e2cnn" in networks:
            rival_layer: Any = networks["e2cnn"].get_submodule(name)
            works["e2cnn"] = rival_layer.conv.expand_parameters
        rows.append(
            {
                "layer": name,
                "engine": _training_engine(layer),
                "seconds": median_seconds(works, device, rounds),
                "paper_seconds": paper_seconds.get(name),
            }
        )
    return rows


def _pass_times(networks: dict[str, Network], images: Tensor, dtype: torch.dtype, rounds: int) -> dict[str, Any]:
    """Seconds by variant of a forward and backward pass, and of inference on the batch and on one image."""
    variants = list(networks) if dtype == torch.float32 else _MAIN_VARIANTS

    def inference_seconds(batch: Tensor, rounds: int) -> dict[str, float]:
        works = {name: workloads.inference(networks[name], name, batch, dtype) for name in variants}
        return median_seconds(works, images.device, rounds)

    passes = {name: workloads.forward_backward(networks[name], images, dtype) for name in _MAIN_VARIANTS}
    return {
        "forward_backward": median_seconds(passes, images.device, rounds),
        "inference": inference_seconds(images, rounds),
        "inference_single": inference_seconds(images[:1], SINGLE_IMAGE_ROUNDS_FACTOR * rounds),
    }


def _reduced_pass_times(networks: dict[str, Network], images: Tensor, rounds: int) -> dict[str, Any] | None:
    dtype = autocast_dtype("mixed", images.device)
    if dtype is None:
        return None
    return {"precision": dtype_name(dtype), **_pass_times(networks, images, dtype, rounds)}


def _variants(config: Config, with_e2cnn: bool) -> list[str]:
    if config.model.conv == "vanilla":
        return ["filtra", "plain"]
    if with_e2cnn and rival.installed():
        return ["filtra", "dense", "plain", "e2cnn"]
    return ["filtra", "dense", "plain"]


def bench_network(
    config: Config,
    device: torch.device,
    rounds: int,
    spec: DataSpec | None = None,
    *,
    with_e2cnn: bool,
    with_memory: bool,
    with_exports: bool,
) -> dict[str, Any]:
    """Seconds, operations, weights and megabytes, each by variant. `spec` is that of a run, if there is one.

    A training step has the config's precision. The rest is in float32, and again under `reduced`, if the device
    has a reduced precision.
    """
    variants = _variants(config, with_e2cnn)
    networks = {name: workloads.build_variant(config, name, spec).to(device) for name in variants}
    load_batch = workloads.batch_loader(config, device, spec)
    images = load_batch().images
    steps = {name: workloads.training_step(network, device) for name, network in networks.items()}
    passes = {name: workloads.forward_backward(network, images, torch.float32) for name, network in networks.items()}
    result: dict[str, Any] = {
        "preset": config.preset,
        "hardware": hardware(device),
        "batch_size": config.train.batch_size,
        "input_size": list(images.shape[1:]),
        "versions": versions() | device_versions(device),
        "train_step": median_seconds(steps, device, rounds),
        "operations": {name: operations(work) for name, work in passes.items()},
        "step_operations": {name: operations(work) for name, work in steps.items()},
        "loading": median_seconds({"filtra": load_batch}, device, rounds)["filtra"],
        "expansion": expansion_times(networks, device, rounds),
        **_pass_times(networks, images, torch.float32, rounds),
        "reduced": _reduced_pass_times(networks, images, rounds),
        "weights": {name: count_weights(network) for name, network in networks.items()},
        "peak_megabytes": dict.fromkeys(_MAIN_VARIANTS),
        "onnx": None,
    }
    if "dense" in networks:
        spectral_step = workloads.variant_training_step(config, "spectral", device, spec)
        result["step_operations"]["spectral"] = operations(spectral_step)
    if with_memory:
        for name in _MAIN_VARIANTS:
            arguments = (config, name, device, spec)
            result["peak_megabytes"][name] = peak_megabytes(workloads.variant_training_step, arguments, device)
    if with_exports:
        from filtra_cli.tools.bench.exports import bench_exports  # only this needs ONNX

        result["onnx"] = bench_exports(
            networks["filtra"], networks["plain"], images, rounds, SINGLE_IMAGE_ROUNDS_FACTOR * rounds
        )
    return result
