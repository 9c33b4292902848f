"""The feature extractors. Each returns its layers and the type of what they give."""

from collections import OrderedDict

from torch import nn

from filtra_cli.config.schema import ModelConfig
from filtra_cli.errors import InputError
from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.unet import unet
from filtra_cli.nn import (
    DiskMask,
    FieldBatchNorm2d,
    FieldBlur2d,
    FieldDropout,
    FieldPool2d,
    FieldSequential,
    FieldType,
    Residual,
)

IMAGE_BLUR = 0.4  # pixels
ROUND_SIDE = 6  # the least side of a map that can still pass for a disk


def _halvings(size: int, target: int | None) -> int:
    count = 0
    while target is not None and size > target:
        size, count = (size + 1) // 2, count + 1
    return count


def _opening(make: LayerFactory, source: FieldType) -> OrderedDict[str, nn.Module]:
    """Under `antialias`, the image loses its corners and the finest detail, which no turn would keep."""
    smoothing = {"soften": FieldBlur2d(source, IMAGE_BLUR), "round": DiskMask(source)}
    return OrderedDict(smoothing if make.config.antialias else {})


def _pools(config: ModelConfig, side: int) -> list[int]:
    """The layers that a pool follows. A small image does without the first, and a round map without the last."""
    pools = sorted(set(config.pool_after))
    while pools and side // 2 ** len(pools) < (config.least_side or 0):
        del pools[0]
    while pools and config.antialias and side // 2 ** len(pools) < ROUND_SIDE:
        del pools[-1]
    return pools


def convnet(make: LayerFactory, source: FieldType, size: int) -> tuple[nn.Module, FieldType]:
    """A stack of convolutions with max-pools between them: the paper's backbone, and our own small ones.

    A pool comes before its layer's norm and ReLU, which then see a quarter of the pixels. ReLU commutes
    with a maximum. So does the norm, since it has no learned scale that could turn negative.

    Under `antialias`, a blur after the ReLU stands in for each pool and stride, and each layer ends with a mask.
    """
    config, smooth = make.config, make.config.antialias
    if max((*config.pool_after, *config.unpadded), default=0) > len(config.channels):
        raise InputError(
            f"model.pool_after and model.unpadded name a layer beyond the {len(config.channels)} of model.channels."
        )
    layers, halvings = _opening(make, source), _halvings(size, config.reduce_to)
    pools = _pools(config, -(-size // 2**halvings))
    # Strides bring a large image down: in extra layers, numbered 0a, 0b, ..., and last in layer 1.
    stem = [(f"0{chr(ord('a') + extra)}", 0, config.channels[0]) for extra in range(halvings - 1)]
    for name, number, channels in stem + [(str(n), n, c) for n, c in enumerate(config.channels, 1)]:
        target = make.features(channels * config.width)
        stride = 2 if halvings and number <= 1 else 1
        padding = max(0, config.kernel_size // 2 - (number in config.unpadded and not smooth))
        layers[f"conv{name}"] = make.conv(source, target, config.kernel_size, 1 if smooth else stride, padding)
        if number in pools and not smooth:
            layers[f"pool{name}"] = FieldPool2d(target, config.pool_size, 2)
        if config.batch_norm:
            layers[f"norm{name}"] = FieldBatchNorm2d(target, scale=False)
        layers[f"relu{name}"] = make.relu(target, inplace=not config.batch_norm)
        if smooth:
            if (step := stride * (2 if number in pools else 1)) > 1:
                layers[f"blur{name}"] = FieldBlur2d(target, step / 2, step)
            layers[f"mask{name}"] = DiskMask(target)
        source = target
    if config.dropout:
        layers["dropout"] = FieldDropout(source, config.dropout)
    return FieldSequential(layers), source


def _activation(make: LayerFactory, source: FieldType, name: str) -> dict[str, nn.Module]:
    mask = {f"mask{name}": DiskMask(source)} if make.config.antialias else {}
    return {f"norm{name}": FieldBatchNorm2d(source), f"relu{name}": make.relu(source), **mask}


def _block(make: LayerFactory, source: FieldType, target: FieldType, stride: int | None) -> nn.Module:
    """A block with a `stride`, even of one, opens a stage and has a convolution for its shortcut."""
    size, opening = make.config.kernel_size, _activation(make, source, "1")
    if stride == 2 and make.config.antialias:
        opening["blur"], stride = FieldBlur2d(source, 1.0, 2), 1
    body = OrderedDict(
        conv1=make.conv(source, target, size, stride or 1, size // 2),
        **_activation(make, target, "2"),
        dropout=FieldDropout(target, make.config.dropout, per_pixel=True),
        conv2=make.conv(target, target, size, 1, size // 2),
    )
    if stride is None:
        return Residual(FieldSequential(OrderedDict(**opening, **body)))
    branches = Residual(FieldSequential(body), make.conv(source, target, 1, stride))
    return FieldSequential(OrderedDict(**opening, branches=branches))


def wide_resnet(make: LayerFactory, source: FieldType, size: int) -> tuple[nn.Module, FieldType]:
    """A pre-activation WideResNet (Zagoruyko and Komodakis 2016) whose three stages each start with stride 2."""
    config, layers = make.config, _opening(make, source)
    target = make.features(config.channels[0])
    layers["stem"] = make.conv(source, target, config.kernel_size, 1, config.kernel_size // 2)
    for stage, channels in enumerate(config.channels, 1):
        stride = 1 if config.antialias and size // 2**stage < ROUND_SIDE else 2
        for index in range((config.depth - 4) // 6):
            source, target = target, make.features(channels * config.width)
            layers[f"block{stage}_{index + 1}"] = _block(make, source, target, None if index else stride)
    layers.update(_activation(make, target, ""))
    return FieldSequential(layers), target


BACKBONES = {"convnet": convnet, "wide_resnet": wide_resnet, "unet": unet}
