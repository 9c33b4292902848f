"""Predicting on new images."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch

from filtra_cli.config.datasets import DataSpec
from filtra_cli.config.values import Settings, build, settings_of
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.discovery.single import Image, Single
from filtra_cli.errors import InputError
from filtra_cli.models.network import Network
from filtra_cli.nn.freezing import freeze
from filtra_cli.nn.modes import true_float32
from filtra_cli.tasks.build import task_of, task_type
from filtra_cli.tasks.info import Row
from filtra_cli.tasks.outputs import PredictOptions
from filtra_cli.tools.modes import restoring_modes


class _FrozenCopy(NamedTuple):
    """A network prepared for inference, and the address and version of each tensor that it was made from."""

    weight_versions: list[tuple[int, int]]
    network: Network


_FROZEN_COPIES = WeakKeyDictionary[Network, _FrozenCopy]()


def _check_reading_options(network: Network, overrides: Settings) -> None:
    """A run that scales pixels by the file's type reads whole files, and so cannot choose a part of one."""
    chooses_part = any(overrides.get(key) for key in ("data.bands", "data.plane", "data.level"))
    if chooses_part and network.spec.reading.scale_by_file_type:
        raise InputError(
            "--bands, --plane and --level need a run of format 2 or later. Fine-tune this one with --init."
        )


def _reading_spec(network: Network, overrides: Settings) -> DataSpec:
    """The spec by which to read files. Bands that the user gives by number are not looked for by name."""
    spec = network.spec
    if overrides.get("data.bands"):
        return replace(spec, seen=replace(spec.seen, channel_names=()))
    return spec


def open_inputs(network: Network, paths: Sequence[Path], overrides: Settings) -> Inputs:
    """The images in these files and folders, to be read as the network's training images were."""
    _check_reading_options(network, overrides)
    return Inputs(paths, network.config.data, _reading_spec(network, overrides))


@torch.no_grad()
@true_float32()
def predict(network: Network, inputs: Inputs, options: PredictOptions) -> list[Row]:
    """A row of results for each image. Masks and other files are written as `options` asks."""
    return list(task_of(network).predict(freeze(network), inputs, options))


def _weight_versions(network: Network) -> list[tuple[int, int]]:
    """Values that change whenever a weight is moved or written to. Inference tensors count no versions."""
    versions = []
    for tensor in network.state_dict().values():
        version = 0 if tensor.is_inference() else tensor._version
        versions.append((tensor.data_ptr(), version))
    return versions


def _frozen_copy(network: Network) -> Network:
    """The network prepared for inference. It is cached until a weight changes or moves."""
    versions = _weight_versions(network)
    cached = _FROZEN_COPIES.get(network)
    if cached is not None and cached.weight_versions == versions:
        return cached.network
    frozen = freeze(network)
    if frozen is not network:  # a value that refers to its own key would never be freed
        _FROZEN_COPIES[network] = _FrozenCopy(versions, frozen)
    return frozen


@torch.no_grad()
@true_float32()
def predict_one(
    network: Network,
    image: Image,
    overrides: Settings,
    axes: str | None,
    probabilities: bool,
    any_range: bool = False,
    scale: float | None = None,
) -> Row:
    """The row of one file or array, with arrays in place of output files. An array's `path` is `None`."""
    _check_reading_options(network, overrides)
    config = build(settings_of(network.config) | overrides)
    single = Single(image, axes, config.data, _reading_spec(network, overrides))
    task = task_type(config)(config, network.spec)
    options = PredictOptions(probabilities=probabilities, any_range=any_range, scale=scale)
    with restoring_modes(network):
        row = task.predictor.answer(_frozen_copy(network), single, options)
    if single.array is not None:
        return row | {"path": None}
    return row
