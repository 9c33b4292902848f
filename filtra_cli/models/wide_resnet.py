"""A pre-activation WideResNet (Zagoruyko and Komodakis 2016)."""

from collections import OrderedDict

from torch import nn

from filtra_cli.models.antialiasing import MIN_DISK_SIDE, input_layers
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.spec import Backbone
from filtra_cli.nn import DiskMask, FieldBatchNorm2d, FieldBlur2d, FieldDropout, FieldSequential, FieldType, Residual

Layers = OrderedDict[str, nn.Module]


def _activation(factory: LayerFactory, fields: FieldType, suffix: str) -> Layers:
    layers = Layers()
    layers[f"norm{suffix}"] = FieldBatchNorm2d(fields)
    layers[f"relu{suffix}"] = factory.relu(fields)
    if factory.config.antialias:
        layers[f"mask{suffix}"] = DiskMask(fields)
    return layers


def _convolutions(factory: LayerFactory, source: FieldType, target: FieldType, stride: int) -> Layers:
    """A block's two convolutions, and what lies between them."""
    kernel_size = factory.config.kernel_size
    layers = Layers()
    layers["conv1"] = factory.conv(source, target, kernel_size, stride, padding=kernel_size // 2)
    layers |= _activation(factory, target, "2")
    layers["dropout"] = FieldDropout(target, factory.config.dropout, per_pixel=True)
    layers["conv2"] = factory.conv(target, target, kernel_size, padding=kernel_size // 2)
    return layers


def _first_block(factory: LayerFactory, source: FieldType, target: FieldType, stride: int) -> nn.Module:
    """The block that opens a stage. Its shortcut is a 1x1 convolution, which shares the first activation."""
    layers = _activation(factory, source, "1")
    if stride == 2 and factory.config.antialias:
        layers["blur"] = FieldBlur2d(source, 1.0, 2)
        stride = 1
    body = FieldSequential(_convolutions(factory, source, target, stride))
    layers["branches"] = Residual(body, factory.conv(source, target, 1, stride))
    return FieldSequential(layers)


def _identity_block(factory: LayerFactory, fields: FieldType) -> nn.Module:
    layers = _activation(factory, fields, "1") | _convolutions(factory, fields, fields, stride=1)
    return Residual(FieldSequential(layers))


def wide_resnet(factory: LayerFactory, in_type: FieldType, side: int) -> Backbone:
    """Three stages, each of which starts with stride 2. A depth of 6n + 4 gives each n blocks."""
    config = factory.config
    blocks_per_stage = (config.depth - 4) // 6
    layers = input_layers(config, in_type)
    source = factory.features(config.channels[0])
    layers["stem"] = factory.conv(in_type, source, config.kernel_size, padding=config.kernel_size // 2)
    for stage, channels in enumerate(config.channels, 1):
        target = factory.features(channels * config.width)
        too_small_to_halve = config.antialias and side // 2**stage < MIN_DISK_SIDE
        layers[f"block{stage}_1"] = _first_block(factory, source, target, stride=1 if too_small_to_halve else 2)
        for block in range(2, blocks_per_stage + 1):
            layers[f"block{stage}_{block}"] = _identity_block(factory, target)
        source = target
    layers |= _activation(factory, source, "")
    return Backbone(FieldSequential(layers), source, sequential=True)
