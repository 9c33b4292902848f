"""ResNet-18, -34 and -50 (He et al. 2016), with a bottleneck's stride on its middle convolution, as in torchvision."""

from collections import OrderedDict

from torch import nn

from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.spec import Backbone
from filtra_cli.nn import FieldBatchNorm2d, FieldDropout, FieldPool2d, FieldSequential, FieldType, Residual

Layers = OrderedDict[str, nn.Module]

BLOCKS_BY_DEPTH = {18: (2, 2, 2, 2), 34: (3, 4, 6, 3), 50: (3, 4, 6, 3)}  # in each stage
_STAGE_CHANNELS = (64, 128, 256, 512)
_BOTTLENECK_DEPTH = 50
_BOTTLENECK_EXPANSION = 4
_MIN_SIDE_TO_SHRINK = 64  # the stem and the stages together shrink an image by 32, which leaves this one 2 pixels


def _conv_norm(
    factory: LayerFactory, source: FieldType, target: FieldType, size: int, stride: int = 1, suffix: str = ""
) -> Layers:
    layers = Layers()
    layers[f"conv{suffix}"] = factory.conv(source, target, size, stride, padding=size // 2)
    layers[f"norm{suffix}"] = FieldBatchNorm2d(target)
    return layers


def _stem(factory: LayerFactory, in_type: FieldType, target: FieldType, side: int) -> nn.Module:
    """ImageNet's stem, which shrinks the image by 4; or for small images CIFAR's, which keeps their size."""
    shrinks = side >= _MIN_SIDE_TO_SHRINK
    if shrinks:
        layers = _conv_norm(factory, in_type, target, size=7, stride=2)
    else:
        layers = _conv_norm(factory, in_type, target, factory.config.kernel_size)
    layers["relu"] = factory.relu(target)
    if shrinks:
        layers["pool"] = FieldPool2d(target, 3, stride=2, padding=1)
    return FieldSequential(layers)


def _basic_body(factory: LayerFactory, source: FieldType, target: FieldType, stride: int) -> Layers:
    size = factory.config.kernel_size
    layers = _conv_norm(factory, source, target, size, stride, suffix="1")
    layers["relu1"] = factory.relu(target)
    return layers | _conv_norm(factory, target, target, size, suffix="2")


def _bottleneck_body(
    factory: LayerFactory, source: FieldType, narrow: FieldType, target: FieldType, stride: int
) -> Layers:
    layers = _conv_norm(factory, source, narrow, 1, suffix="1")
    layers["relu1"] = factory.relu(narrow)
    layers |= _conv_norm(factory, narrow, narrow, factory.config.kernel_size, stride, suffix="2")
    layers["relu2"] = factory.relu(narrow)
    return layers | _conv_norm(factory, narrow, target, 1, suffix="3")


def _block(factory: LayerFactory, source: FieldType, channels: float, stride: int) -> tuple[nn.Module, FieldType]:
    """A residual block with the ReLU after its sum, and the type of its output."""
    target = factory.features(channels)
    if factory.config.depth == _BOTTLENECK_DEPTH:
        narrow = target
        target = factory.features(narrow.channels * _BOTTLENECK_EXPANSION)
        body = _bottleneck_body(factory, source, narrow, target, stride)
    else:
        body = _basic_body(factory, source, target, stride)
    shortcut = None
    if stride > 1 or source != target:
        shortcut = FieldSequential(_conv_norm(factory, source, target, 1, stride))
    layers = Layers(branches=Residual(FieldSequential(body), shortcut), relu=factory.relu(target))
    return FieldSequential(layers), target


def resnet(factory: LayerFactory, in_type: FieldType, side: int) -> Backbone:
    """A stem and four stages, with the ordinary ResNet's channels times `model.width`."""
    config = factory.config
    source = factory.features(_STAGE_CHANNELS[0] * config.width)
    layers = Layers(stem=_stem(factory, in_type, source, side))
    for stage, (channels, blocks) in enumerate(zip(_STAGE_CHANNELS, BLOCKS_BY_DEPTH[config.depth], strict=True), 1):
        for block in range(1, blocks + 1):
            stride = 2 if stage > 1 and block == 1 else 1
            layers[f"block{stage}_{block}"], source = _block(factory, source, channels * config.width, stride)
    if config.dropout:
        layers["dropout"] = FieldDropout(source, config.dropout)
    return Backbone(FieldSequential(layers), source)
