"""A U-Net whose output rotates and flips exactly with its input, at every size."""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import pairwise, zip_longest

from torch import Tensor, nn

from filtra_cli.models.factory import LayerFactory
from filtra_cli.models.spec import Backbone, PixelGrid
from filtra_cli.nn import (
    FieldBatchNorm2d,
    FieldBlur2d,
    FieldDropout,
    FieldPool2d,
    FieldSequential,
    FieldType,
    FieldUpsample2d,
)
from filtra_cli.nn.modes import fx_leaf
from filtra_cli.nn.upsampling import centre_to


class PadOrCrop(nn.Module):
    """Repeat the edges until every level below the first has an even size; or, given a size, crop back to it.

    Both ends of an axis grow alike, so an odd one stays odd, and the first pool alone has to widen its window.
    """

    def __init__(self, field_type: FieldType, stride: int) -> None:
        super().__init__()
        self.in_type = field_type
        self.out_type = field_type
        self.stride = stride

    def _padded_length(self, length: int) -> int:
        """The next multiple of the stride, or one more than a multiple if the length is odd."""
        if length <= 1:  # One pixel would leave nothing to pool.
            return self.stride // 2 * 2 + 1
        parity = length % 2
        return length + (parity - length) % self.stride

    @fx_leaf
    def forward(self, x: Tensor, size: Sequence[int] | None = None) -> Tensor:
        if size is None:
            size = [self._padded_length(length) for length in x.shape[2:]]
        return centre_to(x, *size)


def shrinking(in_type: FieldType, factor: int, stride: int) -> nn.Module:
    """Layers that pad an image to suit `stride`, and then shrink it by `factor`, which is a power of two."""
    halvings = factor.bit_length() - 1
    pools = [FieldPool2d(in_type, 2, mode="mean") for _ in range(halvings)]
    return FieldSequential(PadOrCrop(in_type, stride), *pools)


def _stage(factory: LayerFactory, source: FieldType, target: FieldType, convolutions: int, pool: bool) -> nn.Module:
    """An optional halving of the size, and then that many convolutions, each with its norm and ReLU."""
    config = factory.config
    layers = OrderedDict[str, nn.Module]()
    if pool:
        layers["pool"] = FieldBlur2d(source, 1.0, 2) if config.antialias else FieldPool2d(source, 2, mode="mean")
    for number in range(1, convolutions + 1):
        layers[f"conv{number}"] = factory.conv(source, target, config.kernel_size, padding=config.kernel_size // 2)
        if config.batch_norm:
            layers[f"norm{number}"] = FieldBatchNorm2d(target, scale=False)
        layers[f"relu{number}"] = factory.relu(target, inplace=True)
        source = target
    return FieldSequential(layers)


class _Up(nn.Module):
    """Bring the level below to this one's channels and size, add the skip connection, and convolve."""

    def __init__(self, factory: LayerFactory, below: FieldType, level: FieldType) -> None:
        super().__init__()
        self.narrow = factory.conv(below, level, 1)
        self.enlarge = FieldUpsample2d(level)
        self.merge = _stage(factory, level, level, convolutions=1, pool=False)
        self.out_type = level

    def forward(self, x: Tensor, skip: Tensor) -> Tensor:
        enlarged = self.enlarge(self.narrow(x), skip.shape[2:])
        return self.merge(enlarged + skip)


class UNet(nn.Module):
    """A level for each of `model.channels`, each half the size of the one above."""

    def __init__(self, factory: LayerFactory, in_type: FieldType) -> None:
        super().__init__()
        config = factory.config
        levels = [
            factory.features(channels * config.width, round(scalars * config.width))
            for channels, scalars in zip_longest(config.channels, config.scalars, fillvalue=0)
        ]
        steps_down = list(pairwise(levels))
        self.in_type = in_type
        self.out_type = levels[0]
        self.stride = 2 ** len(steps_down)

        self.pad = PadOrCrop(in_type, self.stride)
        self.down = nn.ModuleList([_stage(factory, in_type, levels[0], convolutions=2, pool=False)])
        for above, below in steps_down:
            self.down.append(_stage(factory, above, below, convolutions=2, pool=True))
        self.dropout = FieldDropout(levels[-1], config.dropout)
        self.up = nn.ModuleList(_Up(factory, below, above) for above, below in reversed(steps_down))
        self.crop = PadOrCrop(levels[0], self.stride)

    def forward(self, images: Tensor) -> Tensor:
        skips = [self.pad(images)]
        for stage in self.down:
            skips.append(stage(skips[-1]))
        x = self.dropout(skips.pop())
        for stage in self.up:
            x = stage(x, skips.pop())
        return self.crop(x, images.shape[2:])


def unet(factory: LayerFactory, in_type: FieldType, side: int) -> Backbone:
    config = factory.config
    module = UNet(factory, in_type)
    stride = module.stride
    # The strides of the levels add up to 2 · stride - 1. The way up leaves out the lowest level.
    convolution_strides = 2 * (2 * stride - 1) + (stride - 1)
    resampling_radius = (5 if config.antialias else 3) * stride  # A bound for the pools or blurs, and the upsampling.
    radius = config.kernel_size // 2 * convolution_strides + resampling_radius
    return Backbone(module, module.out_type, PixelGrid(stride, radius))
