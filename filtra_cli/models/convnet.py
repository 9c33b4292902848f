"""A stack of convolutions with max-pools between them: the paper's backbone, and our own small ones."""

import math
from string import ascii_lowercase
from typing import NamedTuple

from torch import nn

from filtra_cli.config.schema import ModelConfig
from filtra_cli.errors import InputError
from filtra_cli.models.antialiasing import MIN_DISK_SIDE, input_layers
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.spec import Backbone
from filtra_cli.nn import DiskMask, FieldBatchNorm2d, FieldBlur2d, FieldDropout, FieldPool2d, FieldSequential, FieldType


class _Stage(NamedTuple):
    """One convolution and what follows it. `name` ends the names of its layers, and so of their state-dict keys."""

    name: str
    channels: int
    stride: int
    pooled: bool = False
    unpadded: bool = False


def _halvings(side: int, largest: int | None) -> int:
    """How often a side must be halved, rounding up, to be at most `largest`."""
    count = 0
    while largest is not None and side > largest:
        side = math.ceil(side / 2)
        count += 1
    return count


def _pooled_layers(config: ModelConfig, side: int) -> list[int]:
    """The numbers of the layers that a pool follows.

    A small image does without the first pools, and an antialiased network without the last.
    """
    pools = sorted(set(config.pool_after))
    while pools and side // 2 ** len(pools) < (config.least_side or 0):
        del pools[0]
    while pools and config.antialias and side // 2 ** len(pools) < MIN_DISK_SIDE:
        del pools[-1]
    return pools


def _stages(config: ModelConfig, side: int) -> list[_Stage]:
    """Strides bring a large image down to `reduce_to`: in extra stages 0a, 0b, ..., and last in stage 1."""
    if max((*config.pool_after, *config.unpadded), default=0) > len(config.channels):
        raise InputError(
            f"model.pool_after and model.unpadded name a layer beyond the {len(config.channels)} of model.channels."
        )
    halvings = _halvings(side, config.reduce_to)
    pools = _pooled_layers(config, math.ceil(side / 2**halvings))
    stages = [_Stage(f"0{ascii_lowercase[index]}", config.channels[0], stride=2) for index in range(halvings - 1)]
    for number, channels in enumerate(config.channels, 1):
        stride = 2 if number == 1 and halvings > 0 else 1
        stages.append(_Stage(str(number), channels, stride, number in pools, number in config.unpadded))
    return stages


def _activation(factory: LayerFactory, fields: FieldType) -> dict[str, nn.Module]:
    if factory.config.batch_norm:
        return {"norm": FieldBatchNorm2d(fields, scale=False), "relu": factory.relu(fields)}
    return {"relu": factory.relu(fields, inplace=True)}


def _pooling_layers(factory: LayerFactory, stage: _Stage, source: FieldType, target: FieldType) -> dict[str, nn.Module]:
    """The pool comes before the norm and the ReLU, which then see a quarter of the pixels.

    ReLU commutes with a maximum. So does the norm, since it has no learned scale that could become negative.
    """
    config = factory.config
    padding = config.kernel_size // 2
    if stage.unpadded:
        padding = max(0, padding - 1)
    layers = {"conv": factory.conv(source, target, config.kernel_size, stage.stride, padding)}
    if stage.pooled:
        layers["pool"] = FieldPool2d(target, config.pool_size, 2)
    return layers | _activation(factory, target)


def _blurring_layers(
    factory: LayerFactory, stage: _Stage, source: FieldType, target: FieldType
) -> dict[str, nn.Module]:
    """Under `antialias`, one blur after the ReLU stands in for the stride and the pool, and a disk mask follows."""
    kernel_size = factory.config.kernel_size
    layers = {"conv": factory.conv(source, target, kernel_size, padding=kernel_size // 2)}
    layers |= _activation(factory, target)
    stride = 2 * stage.stride if stage.pooled else stage.stride
    if stride > 1:
        layers["blur"] = FieldBlur2d(target, stride / 2, stride)
    layers["mask"] = DiskMask(target)
    return layers


def convnet(factory: LayerFactory, in_type: FieldType, side: int) -> Backbone:
    """A stage for each of `model.channels`."""
    config = factory.config
    stage_layers = _blurring_layers if config.antialias else _pooling_layers
    layers = input_layers(config, in_type)
    source = in_type
    for stage in _stages(config, side):
        target = factory.features(stage.channels * config.width)
        for role, layer in stage_layers(factory, stage, source, target).items():
            layers[role + stage.name] = layer
        source = target
    if config.dropout:
        layers["dropout"] = FieldDropout(source, config.dropout)
    return Backbone(FieldSequential(layers), source, sequential=True)
