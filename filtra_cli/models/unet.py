"""A U-Net whose output turns and mirrors exactly with its input, at every size."""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import chain, repeat

from torch import Tensor, nn

from filtra_cli.models.factory import LayerFactory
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


class Frame(nn.Module):
    """Repeat the edges until every level below the first has an even size; or, given a size, crop back to it.

    Both ends of an axis grow alike, so an odd one stays odd, and the first pool alone has to widen its window.
    """

    def __init__(self, field_type: FieldType, stride: int) -> None:
        super().__init__()
        self.in_type = self.out_type = field_type
        self.stride = stride

    @fx_leaf
    def forward(self, x: Tensor, size: Sequence[int] | None = None) -> Tensor:
        if size is None:
            size = [n + (n % 2 - n) % self.stride if n > 1 else 1 + self.stride // 2 * 2 for n in x.shape[2:]]
        return centre_to(x, *size)


def shrinking(source: FieldType, factor: int, stride: int) -> nn.Module:
    """Layers that shrink an image by a power of two, to a size that this stride of the image's own pixels suits."""
    halvings = [FieldPool2d(source, 2, mode="mean") for _ in range(factor.bit_length() - 1)]
    return FieldSequential(Frame(source, stride), *halvings)


def _stage(make: LayerFactory, source: FieldType, target: FieldType, convolutions: int, pool: bool) -> nn.Module:
    size = make.config.kernel_size
    layers = OrderedDict[str, nn.Module]()
    if pool:
        layers["pool"] = FieldBlur2d(source, 1.0, 2) if make.config.antialias else FieldPool2d(source, 2, mode="mean")
    for number in range(1, convolutions + 1):
        layers[f"conv{number}"] = make.conv(source if number == 1 else target, target, size, 1, size // 2)
        if make.config.batch_norm:
            layers[f"norm{number}"] = FieldBatchNorm2d(target, scale=False)
        layers[f"relu{number}"] = make.relu(target, inplace=True)
    return FieldSequential(layers)


class _Up(nn.Module):
    """Bring the level below to this one's channels and size, add the skip connection, and convolve."""

    def __init__(self, make: LayerFactory, below: FieldType, level: FieldType) -> None:
        super().__init__()
        self.narrow, self.enlarge = make.conv(below, level, 1), FieldUpsample2d(level)
        self.merge = _stage(make, level, level, 1, pool=False)
        self.out_type = level

    def forward(self, x: Tensor, skip: Tensor) -> Tensor:
        return self.merge(self.enlarge(self.narrow(x), skip.shape[2:]) + skip)


class UNet(nn.Module):
    """A level for each of `model.channels`.

    An output pixel depends on the input within `receptive_radius` pixels of it,
    and on where it lies in a grid of `stride`.
    """

    free_size = True

    def __init__(self, make: LayerFactory, source: FieldType) -> None:
        super().__init__()
        config = make.config
        widths = zip(config.channels, chain(config.scalars, repeat(0)), strict=False)
        levels = [make.features(channels * config.width, round(scalars * config.width)) for channels, scalars in widths]
        self.in_type, self.out_type, self.stride = source, levels[0], 2 ** (len(levels) - 1)
        self.receptive_radius = (config.kernel_size // 2) * (5 * self.stride - 3) + (
            5 if config.antialias else 3
        ) * self.stride
        self.pad = Frame(source, self.stride)
        self.down = nn.ModuleList(
            _stage(make, above, level, 2, pool=above is not source)
            for above, level in zip([source, *levels], levels, strict=False)
        )
        self.dropout = FieldDropout(levels[-1], config.dropout)
        self.up = nn.ModuleList(_Up(make, levels[n], levels[n - 1]) for n in range(len(levels) - 1, 0, -1))
        self.crop = Frame(levels[0], self.stride)

    def forward(self, images: Tensor) -> Tensor:
        skips = [self.pad(images)]
        for stage in self.down:
            skips.append(stage(skips[-1]))
        x = self.dropout(skips.pop())
        for stage in self.up:
            x = stage(x, skips.pop())
        return self.crop(x, images.shape[2:])


def unet(make: LayerFactory, source: FieldType, size: int) -> tuple[nn.Module, FieldType]:
    network = UNet(make, source)
    return network, network.out_type
