"""Predicting on new images."""

from weakref import WeakKeyDictionary

import torch

from filtra_cli.config.values import Settings, build, settings_of
from filtra_cli.data.discovery.inputs import Inputs
from filtra_cli.data.discovery.single import Image, Single
from filtra_cli.errors import InputError
from filtra_cli.models.network import Network
from filtra_cli.nn.freezing import freeze
from filtra_cli.nn.modes import true_float32
from filtra_cli.tasks.base import Row
from filtra_cli.tasks.build import task_of, task_type
from filtra_cli.tasks.outputs import PredictOptions

_FROZEN = WeakKeyDictionary[Network, tuple[list[tuple[int, int]], Network]]()


def require_choices(network: Network, changes: Settings) -> None:
    if network.spec.reading.scale_by_file_type and any(
        changes.get(f"data.{key}") for key in ("bands", "plane", "level")
    ):
        raise InputError(
            "--bands, --plane and --level need a run of format 2 or later. Fine-tune this one with --init."
        )


@torch.no_grad()
@true_float32()
def predict(network: Network, inputs: Inputs, options: PredictOptions) -> list[Row]:
    return list(task_of(network).predict(freeze(network), inputs, options))


def _frozen(network: Network) -> Network:
    """Kept between calls, until a weight changes or moves."""
    tensors = network.state_dict().values()
    stamp = [(tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version) for tensor in tensors]
    if network not in _FROZEN or _FROZEN[network][0] != stamp:
        if (frozen := freeze(network)) is network:
            return network
        _FROZEN[network] = stamp, frozen
    return _FROZEN[network][1]


@torch.no_grad()
@true_float32()
def predict_one(network: Network, image: Image, changes: Settings, axes: str | None, probabilities: bool) -> Row:
    require_choices(network, changes)
    config, modes = build(settings_of(network.config) | changes), {layer: layer.training for layer in network.modules()}
    single = Single(image, axes, config.data, network.spec)
    try:
        row = task_type(config)(config, network.spec).answer(_frozen(network), single, probabilities)
    finally:
        for layer, training in modes.items():
            layer.training = training
    return row if single.array is None else row | {"path": None}
