"""The feature extractors. Each returns its layers and the type of what they give."""

from collections import OrderedDict

from torch import nn

from filtra_cli.errors import InputError
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.unet import unet
from filtra_cli.nn import FieldBatchNorm2d, FieldDropout, FieldPool2d, FieldReLU, FieldSequential, FieldType, Residual


def _halvings(size: int, target: int | None) -> int:
    count = 0
    while target is not None and size > target:
        size, count = (size + 1) // 2, count + 1
    return count


def convnet(make: LayerFactory, source: FieldType, size: int) -> tuple[nn.Module, FieldType]:
    """A stack of convolutions with max-pools between them: the paper's backbone, and our own small ones.

    A pool comes before its layer's norm and ReLU, which then see a quarter of the pixels. ReLU commutes
    with a maximum. So does the norm, since it has no learned scale that could turn negative.
    """
    config = make.config
    if max((*config.pool_after, *config.unpadded), default=0) > len(config.channels):
        raise InputError(
            f"model.pool_after and model.unpadded name a layer beyond the {len(config.channels)} of model.channels."
        )
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    halvings = _halvings(size, config.reduce_to)
    pools = sorted(set(config.pool_after))
    while pools and config.least_side and -(-size // 2**halvings) // 2 ** len(pools) < config.least_side:
        del pools[0]
    # Strides bring a large image down: in extra layers, numbered 0a, 0b, ..., and last in layer 1.
    stem = [(f"0{chr(ord('a') + extra)}", 0, config.channels[0]) for extra in range(halvings - 1)]
    for name, number, channels in stem + [(str(n), n, c) for n, c in enumerate(config.channels, 1)]:
        target = make.features(channels * config.width)
        stride = 2 if halvings and number <= 1 else 1
        padding = max(0, config.kernel_size // 2 - (number in config.unpadded))
        layers[f"conv{name}"] = make.conv(source, target, config.kernel_size, stride, padding)
        if number in pools:
            layers[f"pool{name}"] = FieldPool2d(target, config.pool_size, 2)
        if config.batch_norm:
            layers[f"norm{name}"] = FieldBatchNorm2d(target, scale=False)
        layers[f"relu{name}"] = FieldReLU(target, inplace=not config.batch_norm)
        source = target
    if config.dropout:
        layers["dropout"] = FieldDropout(source, config.dropout)
    return FieldSequential(layers), source


def _block(make: LayerFactory, source: FieldType, target: FieldType, stride: int) -> nn.Module:
    size = make.config.kernel_size
    opening: dict[str, nn.Module] = {"norm1": FieldBatchNorm2d(source), "relu1": FieldReLU(source)}
    body = OrderedDict(
        conv1=make.conv(source, target, size, stride, size // 2),
        norm2=FieldBatchNorm2d(target),
        relu2=FieldReLU(target),
        dropout=FieldDropout(target, make.config.dropout, per_pixel=True),
        conv2=make.conv(target, target, size, 1, size // 2),
    )
    if stride == 1:
        return Residual(FieldSequential(OrderedDict(**opening, **body)))
    branches = Residual(FieldSequential(body), make.conv(source, target, 1, stride))
    return FieldSequential(OrderedDict(**opening, branches=branches))


def wide_resnet(make: LayerFactory, source: FieldType, size: int) -> tuple[nn.Module, FieldType]:
    """A pre-activation WideResNet (Zagoruyko and Komodakis 2016) whose three stages each start with stride 2."""
    config = make.config
    target = make.features(config.channels[0])
    layers = OrderedDict(stem=make.conv(source, target, config.kernel_size, 1, config.kernel_size // 2))
    for stage, channels in enumerate(config.channels, 1):
        for index in range((config.depth - 4) // 6):
            source, target = target, make.features(channels * config.width)
            layers[f"block{stage}_{index + 1}"] = _block(make, source, target, 1 if index else 2)
    layers.update(norm=FieldBatchNorm2d(target), relu=FieldReLU(target))
    return FieldSequential(layers), target


BACKBONES = {"convnet": convnet, "wide_resnet": wide_resnet, "unet": unet}
